"""A pretraining recipe: the model, the data and the training settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pretrain.corpus.config import CorpusConfig
from timeloom.errors import TimeloomError
from timeloom.recipes import RecipeSource, load_recipe
from timeloom.training.architectures import resolve_model
from timeloom.training.config import TrainingConfig


@dataclass(frozen=True)
class PretrainRecipe:
    model: str | dict[str, Any]
    data: CorpusConfig
    training: TrainingConfig = field(default_factory=TrainingConfig)


def load_pretrain_recipe(source: RecipeSource, overrides: Mapping[str, Any] | None = None) -> PretrainRecipe:
    """The recipe, checked, with every key of the model spelled out."""
    recipe = load_recipe(PretrainRecipe, source, "pretrain", overrides)
    try:
        return replace(recipe, model=resolve_model(recipe.model))
    except TimeloomError as error:
        raise TimeloomError(f"{'the recipe' if isinstance(source, Mapping) else source}: {error}") from None
