"""A pretraining recipe: the model, the data and the training settings."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from modeling.base import ForecastModel
from pretrain.corpus.config import CorpusConfig
from timeloom.errors import TimeloomError
from timeloom.recipes import RecipeSource, load_recipe
from timeloom.training.architectures import build_model, resolve_model
from timeloom.training.config import TrainingConfig

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PretrainRecipe:
    """`model` is what `resolve_model` takes, or {"checkpoint": folder or Hub id} to start from."""

    model: str | dict[str, Any]
    data: CorpusConfig
    training: TrainingConfig = field(default_factory=TrainingConfig)

    @property
    def checkpoint(self) -> str | None:
        if isinstance(self.model, str) or "checkpoint" not in self.model:
            return None
        if len(self.model) > 1:
            raise TimeloomError(
                "model.checkpoint brings its own settings. Remove the other keys under model."
            )
        return str(self.model["checkpoint"])

    def initial_model(self) -> ForecastModel:
        if self.checkpoint is None:
            return build_model(self.model, self.training.seed)
        from timeloom.forecasters.loading import load_model

        return load_model(self.checkpoint)


def load_pretrain_recipe(
    source: RecipeSource, overrides: Mapping[str, Any] | None = None, *, quiet: bool = False
) -> PretrainRecipe:
    """The recipe, checked, with every key of the model spelled out. Unless `quiet`, logs what it adjusts."""
    recipe = load_recipe(PretrainRecipe, source, "pretrain", overrides)
    try:
        if recipe.checkpoint:
            return recipe
        model = resolve_model(recipe.model)
    except TimeloomError as error:
        raise TimeloomError(f"{'the recipe' if isinstance(source, Mapping) else source}: {error}") from None
    if "output_patches" in model:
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
    return replace(recipe, model=model)
