"""A pretraining recipe: the model, the data, the training settings and what to score."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from modeling.base import ForecastModel
from pretrain.continuation import continuation_of
from pretrain.corpus.config import CorpusConfig
from pretrain.zero_shot import EvaluationConfig
from timeloom.errors import TimeloomError
from timeloom.migrations import model_as_begun, recipe_as_begun
from timeloom.recipes import RecipeSource, load_recipe, read_recipe
from timeloom.training.architectures import build_model, resolve_model, stock_architecture
from timeloom.training.config import TrainingConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PretrainRecipe:
    """`model` is what `resolve_model` takes, or a `checkpoint` to start from and keys to change in it."""

    model: str | dict[str, Any]
    data: CorpusConfig
    training: TrainingConfig = field(default_factory=TrainingConfig)
    evaluation: EvaluationConfig | None = None

    @property
    def checkpoint(self) -> str | None:
        if isinstance(self.model, str) or "checkpoint" not in self.model:
            return None
        return str(self.model["checkpoint"])

    @property
    def changes(self) -> dict[str, Any]:
        """The keys that stand beside `checkpoint`."""
        return (
            {} if isinstance(self.model, str) else {k: v for k, v in self.model.items() if k != "checkpoint"}
        )

    def initial_model(self) -> ForecastModel:
        if self.checkpoint is None:
            return build_model(self.model, self.training.seed)
        return continuation_of(self.checkpoint, self.changes).build(self.training.seed)


def load_pretrain_recipe(
    source: RecipeSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    output: str | Path | None = None,
    quiet: bool = False,
) -> PretrainRecipe:
    """The recipe, checked, with every key of a new model spelled out. Unless `quiet`, logs its changes.

    Built-in names mean what they did when the run in `output` began.
    """
    source = recipe_as_begun(output, source)
    recipe = load_recipe(PretrainRecipe, source, "pretrain", _with_model_replaced(source, overrides or {}))
    try:
        if recipe.checkpoint:
            is_own = "." in str(recipe.changes.get("architecture"))  # A user's class may take the weights.
            if other := recipe.changes.keys() & ({"base"} if is_own else {"base", "architecture"}):
                raise TimeloomError(
                    f"model.checkpoint and model.{min(other)} both name the model. Remove one."
                )
            return recipe
        model = resolve_model(model_as_begun(output, recipe.model))
    except TimeloomError as error:
        raise TimeloomError(f"{'the recipe' if isinstance(source, Mapping) else source}: {error}") from None
    if stock_architecture(model["architecture"]) == "time-tracker":
        # Patches beyond the longest horizon would never be trained, and yet be forecast with.
        horizon = max(shape.horizon for shape in recipe.data.windows)
        if (trained := -(-horizon // model["patch_length"])) < model["output_patches"]:
            model["output_patches"] = trained
            if not quiet:
                logger.info(
                    "model.output_patches is lowered to %d, all that a horizon of %d trains.",
                    trained,
                    horizon,
                )
    if model.get("group_layers") and all(shape.members == 1 for shape in recipe.data.windows):
        model["group_layers"] = 0  # They too would be forecast with, untrained.
        if not quiet:
            logger.info("model.group_layers is lowered to 0, since no window has variates or covariates.")
    return replace(recipe, model=model)


def _with_model_replaced(source: RecipeSource, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
    """A checkpoint given as an override takes the place of the new model that the recipe describes."""
    if "model.checkpoint" not in overrides:
        return overrides
    model = read_recipe(source, "pretrain").get("model")
    return overrides if isinstance(model, dict) and "checkpoint" in model else {"model": {}, **overrides}
