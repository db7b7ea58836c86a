"""The settings of an adaptation run. docs/adapting.md describes each key."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from adapt.methods import METHODS, AdaptMethod
from modeling.base import ForecastModel
from timeloom.errors import TimeloomError, suggest
from timeloom.recipes import BUILT_IN, RecipeSource, dotted_keys, load_recipe, override, plain, read_recipe
from timeloom.training.config import TrainingConfig
from timeloom.training.fitting import Criterion
from timeloom.training.windows import WindowConfig

Share = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True)
class WeaverSettings:
    fusion: Literal["mlp", "cnn"] = "mlp"
    hidden_size: PositiveInt | None = None
    dropout: Share = 0.1
    bound_weight: float = 1.0
    blocks: PositiveInt = 1  # Of the CNN.
    causal: bool = False  # The CNN reads no later step, so that every token can be scored.
    means: bool = True  # With `criterion: mse`, it weaves the frozen model's means, and not its medians.


@dataclass(frozen=True)
class GraphSettings:
    mixed_layers: PositiveInt = 2  # This and the next, for a network that was not pretrained on groups.
    max_neighbors: PositiveInt = 8
    lagged: bool = False  # Link variates by their leads too, and carry the neighbours' own patches.
    adjacency: str | None = None  # A CSV file, to use in place of the learned graph.


@dataclass(frozen=True)
class LoraSettings:
    rank: PositiveInt = 8
    alpha: float = 16.0


@dataclass(frozen=True)
class RegressionSettings:
    covariates: bool = True
    known: tuple[str, ...] = ()  # The columns that are known in advance.


@dataclass(frozen=True)
class AdaptRecipe:
    method: str
    learning_rates: tuple[PositiveFloat, ...] = ()
    model: str = "bundled"
    first_stage: Literal["full", "head", "lora"] | None = None
    first_stage_rates: tuple[PositiveFloat, ...] = ()  # By default, those of that method's own recipe.
    # Its own is what the model or the method's paper trains on.
    loss: Literal["forecast", "own"] = "forecast"
    criterion: Criterion = "pinball"
    remainder: bool = True  # Train with the effects taken out, unless on the model's own loss.
    min_gain: Share = 0.005
    shrink: bool = True  # Towards the frozen model, as far as the evidence of a gain is thin.
    periods: PositiveInt = 3  # Of validation, at most.
    retrain: bool = True  # Up to the latest row, if there is no test part.
    whole_past: bool | None = None  # Forecast from all that the network can read, whatever `data.context`.
    cache_megabytes: int = 1024  # For what frozen weights computed, and again for the remainders.
    data: WindowConfig = field(default_factory=WindowConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    dualweaver: WeaverSettings = field(default_factory=WeaverSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    lora: LoraSettings = field(default_factory=LoraSettings)
    regression: RegressionSettings = field(default_factory=RegressionSettings)

    def __post_init__(self) -> None:
        mixes = self.traits.mixes_variates
        if self.traits.build and not self.learning_rates:
            raise TimeloomError("learning_rates is empty. Give one rate or more.")
        if self.graph.adjacency and self.method != "graph":
            raise TimeloomError("--graph needs --method graph.")
        if self.traits.surrogates and self.data.scored and self.loss == "own":
            raise TimeloomError(
                f"{self.method}'s own loss is on surrogates of every variate. Remove data.scored or loss."
            )
        if self.first_stage and not mixes:
            raise TimeloomError("--first-stage needs --method dualweaver, singleweaver or graph.")
        if mixes and (self.data.variate_fraction < 1 or self.data.max_variates):
            raise TimeloomError(
                f"{self.method} has weights for each variate, so every step needs them all. "
                "Remove data.variate_fraction and data.max_variates."
            )

    @property
    def traits(self) -> AdaptMethod:
        return METHODS[self.method]

    @property
    def weaves_means(self) -> bool:
        is_squared = self.criterion == "mse" and self.loss == "forecast"
        return self.traits.surrogates > 0 and self.dualweaver.means and is_squared

    def reading(self, network: ForecastModel) -> int:
        """The steps of past that the adapted model forecasts from."""
        return network.config.context_length if self.whole_past else self.data.context

    @property
    def stages(self) -> list[tuple[str, tuple[float, ...]]]:
        """Each method to run, with the learning rates to try."""
        last = [(self.method, self.learning_rates)] if self.traits.build else []
        if self.first_stage is None:
            return last
        rates = self.first_stage_rates or tuple(_defaults(self.first_stage)["learning_rates"])
        return [(self.first_stage, rates), *last]


def gather_changes(recipe: RecipeSource | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """All that the user set, as dotted keys. A recipe needs only what differs from its method's defaults."""
    changes = {} if recipe is None else dotted_keys(read_recipe(recipe, "adapt"))
    if "training.learning_rate" in overrides or "learning_rates" not in changes:
        rate = (changes | dict(overrides)).get("training.learning_rate")
        changes |= {} if rate is None else {"learning_rates": [rate]}
    changes |= overrides
    if "method" in changes:
        return changes
    return dotted_keys(read_recipe(BUILT_IN / "adapt" / "default.yaml", "adapt")) | changes


def load_settings(changes: Mapping[str, Any]) -> AdaptRecipe:
    if (method := str(changes.get("method"))) not in METHODS:
        raise TimeloomError(f'"{method}" is no method. {suggest(method, METHODS)}')
    if "data.horizon" not in changes:
        raise TimeloomError("--horizon is missing. Say how many steps ahead the model is to forecast.")
    settings = load_recipe(AdaptRecipe, _defaults(method), "adapt", changes)
    return replace(settings, training=replace(settings.training, keep_best=True))


def training_keys(settings: AdaptRecipe) -> dict[str, Any]:
    """What defines one run of training."""
    others = ("model", "learning_rates", "first_stage_rates", "periods", "retrain")
    return {key: value for key, value in plain(settings).items() if key not in others}


def _defaults(method: str) -> dict[str, Any]:
    common, own = (BUILT_IN / "adapt" / f"{name}.yaml" for name in ("common", method))
    changes = dotted_keys(read_recipe(own, "adapt")) if own.exists() else {}
    return override(read_recipe(common, "adapt"), changes)
