"""The settings of a fusion. docs/fusion.md describes each key."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from timeloom.errors import TimeloomError
from timeloom.recipes import BUILT_IN, RecipeSource, dotted_keys, load_recipe, read_recipe
from timeloom.training.config import TrainingConfig

FeatureGroup = Literal["statistical", "temporal", "spectral", "multivariate"]


@dataclass(frozen=True)
class ZooEntry:
    """A member to train: a new model of an `architecture`, or `base` adapted by a `method`."""

    architecture: str | None = None
    method: str | None = None
    base: str = "bundled"
    steps: int | None = None
    overrides: dict[str, Any] = field(default_factory=dict)  # Dotted keys of that run's own recipe.

    def __post_init__(self) -> None:
        if (self.architecture is None) == (self.method is None):
            raise TimeloomError("each entry of zoo needs an architecture or a method, and not both.")


@dataclass(frozen=True)
class DataConfig:
    """`horizon` and `split` are one for all files, or one for each."""

    horizon: int | tuple[int, ...] | None = None
    context: int | None = None
    split: str | tuple[str, ...] = "0.7,0.1,0.2"
    stride: int = 1
    scored: str | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("horizon", "context", "stride"):
            value = getattr(self, name)
            if value is not None and min(value if isinstance(value, tuple) else [value], default=0) < 1:
                raise TimeloomError(f"--{name} must be 1 or more, not {value}.")


@dataclass(frozen=True)
class GateConfig:
    # On the squared weights of the features. Of several, the best on held-out validation windows is taken.
    penalties: tuple[float, ...] = (1.0, 0.1, 0.03, 0.01)
    each_variate: bool = True  # The paper gives all the variates of a window the same weights.
    huber_delta: float = 1.0
    batch_size: int = 32
    feature_groups: tuple[FeatureGroup, ...] = ("statistical", "temporal", "spectral", "multivariate")

    def __post_init__(self) -> None:
        if min(self.penalties, default=-1) < 0:
            raise TimeloomError("fusor.penalties must hold one or more numbers, none below 0.")
        if self.huber_delta <= 0 or self.batch_size < 1:
            raise TimeloomError("fusor.huber_delta and fusor.batch_size must be above 0.")


@dataclass(frozen=True)
class FuseRecipe:
    members: tuple[str, ...] = ()
    zoo: dict[str, ZooEntry] = field(default_factory=dict)
    data: DataConfig = field(default_factory=DataConfig)
    fusor: GateConfig = field(default_factory=GateConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)


def load_fuse_recipe(recipe: RecipeSource | None, overrides: Mapping[str, Any]) -> FuseRecipe:
    """The user's recipe needs only the keys that differ from the default one."""
    changes = {} if recipe is None else dotted_keys(read_recipe(recipe, "fuse"))
    defaults = read_recipe(BUILT_IN / "fuse" / "default.yaml", "fuse")
    return load_recipe(FuseRecipe, defaults, "fuse", {**changes, **overrides})
