"""Adapt a checkpoint to one file, keeping only what helps on the validation part."""

import copy
import itertools
import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from adapt.contest import Contest
from adapt.correlation import describe_correlation
from adapt.first_format import first_format_defaults
from adapt.graph import draw_graph, read_adjacency
from adapt.inputs import assign_roles, check_method, fit_sizes, holding_inputs, load_network, split_of
from adapt.periods import Period, rolling_periods
from adapt.recipe import AdaptRecipe, gather_changes, load_settings, training_keys
from adapt.regression import fit_regression
from adapt.report import AdaptResult, Trial
from adapt.search import Choice, Search, digest_weights
from modeling.adapted.model import AdaptedModel
from timeloom.errors import TimeloomError, listed
from timeloom.evaluation.plots import save_figure
from timeloom.forecasters.folders import as_when_started
from timeloom.recipes import RecipeSource
from timeloom.series import SeriesSet, Split
from timeloom.series.digests import digest_series, mark_of
from timeloom.series.reading import as_series
from timeloom.training.checkpoint import check_output, write_checkpoint
from timeloom.training.outputs import claim_run
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding

logger = logging.getLogger(__name__)

TRIALS = "trials"


def adapt(
    data: Any,
    method: str | None = None,
    *,
    horizon: int | None = None,
    model: Any = None,
    context: int | None = None,
    split: str | None = None,
    known: Sequence[str] | None = None,
    output: str | Path | None = None,
    recipe: RecipeSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    accept_changes: bool = False,
) -> AdaptResult:
    """Adapt `model` (by default the bundled one) to a file, a data frame or a `SeriesSet`.

    `known` names the covariates that are known in advance. Settings come from the method's defaults, then
    `recipe`, then the dotted keys of `overrides`, then the arguments. `output` ends as a checkpoint, and the
    same call resumes it. A test part is never read. Without one, what is kept is trained again, up to the
    latest row. A model given in memory is not changed.
    """
    named: dict[str, Any] = {"method": method, "data.horizon": horizon, "data.context": context}
    named |= {"data.split": split, "regression.known": [known] if isinstance(known, str) else known}
    if model is not None:
        named["model"] = str(model) if isinstance(model, str | Path) else type(model).__name__
    given = {key: value for key, value in named.items() if value is not None}
    folder, ranks = None if output is None else Path(output), Ranks()
    changes = gather_changes(recipe, {**(overrides or {}), **given})
    changes = first_format_defaults(folder, str(changes["method"])) | changes
    settings = load_settings(changes)
    if folder:
        ranks.on_main(lambda: _check_folder(folder, settings.model))
    if model is None or isinstance(model, str):
        model = as_when_started(settings.model, folder)
        settings = replace(settings, model=model)
    series = assign_roles(as_series(data), settings)
    network = copy.deepcopy(load_network(model)).to(ranks.device).eval()
    check_method(settings, network)
    settings = fit_sizes(settings, changes, series, network, ranks.count)
    settings = replace(settings, regression=replace(settings.regression, known=series.known_covariates))
    adjacency = settings.graph.adjacency
    known_graph = read_adjacency(adjacency, series.variates) if adjacency else None
    periods = rolling_periods(series, settings.data, split_of(settings), settings.periods)
    contest = Contest(holding_inputs(network, series, settings), periods, settings)
    if ranks.is_main:
        _describe_task(series, settings)

    with ExitStack() as stack:
        if folder:
            stack.enter_context(holding(folder, ranks))
            run = training_keys(settings) | {"weights": digest_weights(network)}
            run |= {"periods": settings.periods, "retrain": settings.retrain, "file": digest_series(series)}
            fixed = ("method", "weights")
            ranks.on_main(lambda: claim_run(folder, "adapt", run, fixed=fixed, accept_changes=accept_changes))
        folders = (folder and folder / TRIALS / str(number) for number in itertools.count(1))
        search = Search(
            series, settings, known_graph, folders, _seconds_a_run(settings, periods), accept_changes
        )
        result, last = _adapt(contest, search, periods[0])
        if folder:
            ranks.on_main(
                lambda: write_checkpoint(result.model, folder, recipe=settings, metrics=result.metrics())
            )
            if settings.method == "graph" and last is not None and len(series.variates) > 1:
                past, _ = next(periods[0].validation.batches(last.model))
                shown = last.model.network, result.model.regression, past, series.variates
                ranks.on_main(lambda: save_figure(draw_graph(*shown), folder / "graph.png"))
    return result


def _adapt(contest: Contest, search: Search, latest: Period) -> tuple[AdaptResult, Choice | None]:
    """The result, and the last method's best run, whether it was kept or not."""
    settings, series, frozen = search.settings, search.series, contest.model
    trials: list[Trial] = []
    kept, choice = [], None
    for name, rates in settings.stages:
        choice, tried = search.run(contest.model.network, name, rates)
        trials += tried
        if choice and contest.enter(
            name, choice.model, partial(_repeat, search, choice), _describe(choice, tried)
        ):
            kept.append(choice)
    regress = partial(fit_regression, settings=settings)
    unread = series.covariates and not frozen.reads_covariates
    if unread or (settings.regression.leaders and len(series.variates) > 1):
        if (model := regress(contest.model, latest)) and model.regression:
            corrected = (
                f"corrects {int(model.regression.weights.any(1).sum())} of {len(series.variates)} variates"
            )
            contest.enter("regression", model, regress, corrected)
        if unread and not contest.model.reads_covariates and Ranks().is_main:
            logger.info("The effects of the covariates will be fitted at each forecast.")
    contest.calibrate()

    model = contest.model
    model.config.known = list(series.known_covariates)
    if settings.retrain and not latest.split.test:
        model = _up_to_date(model, frozen, kept, search, latest.through)
    return AdaptResult(model, settings.criterion, contest.stages, trials), choice


def _repeat(search: Search, choice: Choice, base: AdaptedModel, period: Period) -> AdaptedModel | None:
    if Ranks().is_main:
        logger.info("Training it again, to be scored on an earlier period.")
    return search.repeat(base.network, choice, period.split)


def _up_to_date(
    best: AdaptedModel, frozen: AdaptedModel, kept: Sequence[Choice], search: Search, split: Split
) -> AdaptedModel:
    """`best` with a network that is trained again by `split`. The rest stays as it was fitted."""
    if not kept:
        return best
    if Ranks().is_main:
        logger.info("Training it again, up to the latest row.")
    network = frozen.network
    for choice in kept:
        if (model := search.repeat(network, choice, split)) is None:
            return best
        network = model.network
    latest = copy.deepcopy(best)
    latest.hold(network)
    latest.config.trained_on = mark_of(search.series, split)
    return latest


def _seconds_a_run(settings: AdaptRecipe, periods: Sequence[Period]) -> float | None:
    """The time limit, shared by every run that there may be."""
    repeats = len(periods) - 1 + (settings.retrain and not periods[0].split.test)
    runs = sum(len(rates) + repeats for _, rates in settings.stages)
    return settings.training.time_limit and settings.training.time_limit / max(runs, 1)


def _check_folder(folder: Path, model: str) -> None:
    check_output(folder)
    if Path(model).is_dir() and folder.resolve() == Path(model).resolve():
        raise TimeloomError(f"{folder} holds the model that adapting would replace. Choose another --output.")


def _describe_task(series: SeriesSet, settings: AdaptRecipe) -> None:
    if len(series.variates) > 1:
        logger.info("%s", describe_correlation(series, split_of(settings)))
    if past_only := [name for name in series.covariates if name not in series.known_covariates]:
        logger.info(
            "Only the past of %s is read. --known names a column whose future you will have.",
            listed(past_only),
        )


def _describe(choice: Choice, trials: Sequence[Trial]) -> str:
    best, seconds = choice.trial, sum(trial.seconds for trial in trials)
    chosen = f"rate {best.learning_rate:g}, step {best.best_step}"
    return f"{best.parameters:,} parameters, {chosen}, {seconds:,.0f} s"
