"""The settings of a fusion, on files and on a corpus. docs/fusion.md describes each key."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from timeloom.errors import TimeloomError, suggest
from timeloom.forecasters.fusion.built_in import BUILT_IN as BUILT_IN_MEMBERS
from timeloom.forecasters.fusion.features import feature_names
from timeloom.recipes import BUILT_IN, RecipeSource, dotted_keys, load_recipe, read_recipe
from timeloom.training.config import TrainingConfig

FeatureGroup = Literal["statistical", "temporal", "spectral", "multivariate"]
Share = Annotated[float, Field(ge=0, lt=1)]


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
class FileSettings:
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
class WindowGateSettings:
    # On the squared weights of the features. Of several, the best on held-out validation windows is taken.
    penalties: Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)] = (1.0, 0.1, 0.03, 0.01)
    each_variate: bool = True  # The paper gives all the variates of a window the same weights.
    huber_delta: PositiveFloat = 1.0
    batch_size: PositiveInt = 32
    feature_groups: tuple[FeatureGroup, ...] = ("statistical", "temporal", "spectral", "multivariate")


@dataclass(frozen=True)
class FuseRecipe:
    members: tuple[str, ...] = ()
    zoo: dict[str, ZooEntry] = field(default_factory=dict)
    data: FileSettings = field(default_factory=FileSettings)
    fusor: WindowGateSettings = field(default_factory=WindowGateSettings)
    training: TrainingConfig = field(default_factory=TrainingConfig)


@dataclass(frozen=True)
class StepGateSettings:
    hidden_size: NonNegativeInt = 0  # With 0, the gate is linear.
    features: tuple[str, ...] | None = None  # All by default. With none, the weights are constant.
    penalty: NonNegativeFloat = 30.0  # On the weights' squared change, over the number of forecasts.
    dropout: Share = 0.0  # Of the features, which training hides.
    reach: Annotated[float, Field(ge=1)] | None = None  # How far a member may stray, in 80% intervals.
    trust: Annotated[float, Field(gt=0, le=1)] = 1.0  # How much of the way to its blend the gate goes.
    reads_errors: bool = False  # Whether each member also forecasts the last horizon, for the gate to judge.
    batch_size: PositiveInt = 512

    def __post_init__(self) -> None:
        _require_known("gate.features", self.features or (), feature_names(1, True))


@dataclass(frozen=True)
class CorpusSettings:
    validation: tuple[str, ...] = ()  # Sets that are only scored.
    new: tuple[str, ...] = ()  # Sets to learn from of which the model saw nothing, as of a user's.
    leave_out: tuple[str, ...] = ()
    most_sets: NonNegativeInt | None = None  # Of all the others. More only add to fewer.
    draws: PositiveInt = 4  # From each set. Each has its own horizon and context.
    validation_draws: PositiveInt = 2  # In their place, from the `validation` and the `new` sets.
    points: PositiveInt = 2**16  # About how many steps of past the windows of a draw hold.
    most_forecasts: PositiveInt = 192  # In a draw.
    longest_context: PositiveInt = 2048
    synthetic_share: Share = 0.1  # Of training, for the sets whose names start with "synthetic".


@dataclass(frozen=True)
class CorpusRecipe:
    """A first gate over `model` and built-in `members`, or a further one that adds `others` to a `fusor`."""

    model: str = "bundled"
    members: tuple[str, ...] = ()
    fusor: str | None = None
    others: dict[str, str] = field(default_factory=dict)
    by_name: bool = False  # Keep no copy of a network that has a name, as the fusors that ship do.
    data: CorpusSettings = field(default_factory=CorpusSettings)
    gate: StepGateSettings = field(default_factory=StepGateSettings)
    training: TrainingConfig = field(default_factory=TrainingConfig)

    def __post_init__(self) -> None:
        _require_known("members", self.members, list(BUILT_IN_MEMBERS))
        if bool(self.members) == bool(self.others) or bool(self.fusor) != bool(self.others):
            raise TimeloomError("Give either members, or a fusor and the others to add to it.")


def load_fuse_recipe(recipe: RecipeSource | None, overrides: Mapping[str, Any]) -> FuseRecipe:
    """The user's recipe needs only the keys that differ from the default one."""
    changes = {} if recipe is None else dotted_keys(read_recipe(recipe, "fuse"))
    defaults = read_recipe(BUILT_IN / "fuse" / "default.yaml", "fuse")
    return load_recipe(FuseRecipe, defaults, "fuse", {**changes, **overrides})


def _require_known(key: str, given: tuple[str, ...], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise TimeloomError(f'{key} has "{name}", which is unknown. {suggest(name, known)}')
