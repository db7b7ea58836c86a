"""Train a model on a recipe's corpus."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pretrain.corpus import CorpusStream, validation_batches
from pretrain.recipe import load_pretrain_recipe
from timeloom.recipes import RecipeSource
from timeloom.training.checkpoint import check_output
from timeloom.training.loop import TrainingResult, train
from timeloom.training.ranks import Ranks


def pretrain(
    recipe: RecipeSource,
    output: str | Path | None,
    overrides: Mapping[str, Any] | None = None,
    *,
    accept_changes: bool = False,
) -> TrainingResult:
    """Run a recipe (a path, a built-in's name or a mapping), or resume the run in `output`.

    `overrides` sets dotted keys, as in {"training.steps": 100}. Under a launcher, every process calls this.
    """
    resolved = load_pretrain_recipe(recipe, overrides, quiet=not Ranks().is_main)
    if output is not None:
        check_output(output)  # Before the validation data, which may take a while to fetch.
    model = resolved.initial_model()
    periods = getattr(model, "reads_periods", False)
    return train(
        model,
        partial(CorpusStream, resolved.data, resolved.training.seed, periods=periods),
        resolved.training,
        output=output,
        validation=validation_batches(resolved.data, periods=periods) or None,
        recipe=resolved,
        accept_changes=accept_changes,
    )
