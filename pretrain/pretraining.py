"""Train a model on a recipe's corpus."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from modeling.base import ForecastModel
from pretrain.continuation import builder_of_save, continuation_of
from pretrain.corpus import CorpusStream, survey_sources, validation_batches
from pretrain.recipe import PretrainRecipe, load_pretrain_recipe
from pretrain.zero_shot import ZeroShotScorer
from timeloom.recipes import RecipeSource
from timeloom.training.checkpoint import check_output
from timeloom.training.loop import TrainingResult, train
from timeloom.training.ranks import Ranks
from timeloom.training.saves import claim_run, latest_save
from timeloom.trust import trusting_code

logger = logging.getLogger(__name__)


def pretrain(
    recipe: RecipeSource,
    output: str | Path | None,
    overrides: Mapping[str, Any] | None = None,
    *,
    accept_changes: bool = False,
    trust_remote_code: bool = False,
) -> TrainingResult:
    """Pretrain a model on a recipe's corpus, or resume the run. Under a launcher, every process calls this.

    Args:
        recipe: A YAML file, a built-in recipe's name such as "tiny", or a mapping.
        output: A folder that ends as a checkpoint. The same call resumes it. With None, no file is written.
        overrides: Dotted keys of the recipe, such as `{"training.steps": 100}`.
        accept_changes: Resume although the recipe has changed.
        trust_remote_code: Run the code of `model.checkpoint`, if it holds a class that timeloom lacks.

    Returns:
        The `model`, which takes (batch, variates, time), the run's `progress`, and its logged `history`.

    Example:
        ```python
        result = pretrain("tiny", "runs/tiny", {"training.steps": 100})
        forecaster = Forecaster(result.model)
        ```
    """
    ranks = Ranks()
    resolved = load_pretrain_recipe(recipe, overrides, output=output, quiet=not ranks.is_main)
    if output is not None:
        check_output(output)  # Before the validation data, which may take a while to fetch.
    with trusting_code(trust_remote_code):
        build = _builder(resolved, output, ranks)
    with torch.device("meta"):
        outline = build()
    periods = outline.reads_periods
    if not outline.reads_covariates and any(shape.covariates for shape in resolved.data.windows):
        if ranks.is_main:
            logger.info("The model reads no covariates, so data.windows go without theirs.")
        windows = [replace(shape, covariates=0) for shape in resolved.data.windows]
        resolved = replace(resolved, data=replace(resolved.data, windows=windows))
    scorer = ZeroShotScorer(resolved.evaluation, ranks) if resolved.evaluation else None
    survey = ranks.on_main(lambda: survey_sources(resolved.data))  # All then read the same commits.
    if output is not None:
        ranks.on_main(lambda: claim_run(output, "pretrain"))
    return train(
        build,
        partial(CorpusStream, resolved.data, resolved.training.seed, periods=periods, survey=survey),
        resolved.training,
        output=output,
        validation=validation_batches(resolved.data, periods=periods, survey=survey) or None,
        zero_shot=scorer,
        recipe=resolved,
        accept_changes=accept_changes,
    )


def _builder(recipe: PretrainRecipe, output: str | Path | None, ranks: Ranks) -> Callable[[], ForecastModel]:
    """The loop builds the model, since under ZeRO-3 it must be sharded as it is built."""
    if recipe.checkpoint is None:
        return recipe.initial_model
    if output is not None and (save := ranks.on_main(lambda: latest_save(Path(output)))):
        return builder_of_save(save.folder, recipe.changes)
    continuation = continuation_of(recipe.checkpoint, recipe.changes)
    notes, read = continuation.notes, continuation.config.context_length
    if read < (longest := max(shape.context for shape in recipe.data.windows)):
        notes = [*notes, f"The model reads {read} steps of windows of {longest}: see model.context_length."]
    for note in notes if ranks.is_main else ():
        logger.info("%s", note)
    return partial(continuation.build, recipe.training.seed)
