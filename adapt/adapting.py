"""Adapt a checkpoint to one file, keeping only what helps on the validation part."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from adapt.correlation import describe_correlation
from adapt.graph import draw_graph, read_adjacency
from adapt.inputs import as_adapted, assign_roles, check_method, fit_sizes, load_network, split_of
from adapt.recipe import AdaptRecipe, gather_changes, load_settings, training_keys
from adapt.report import AdaptResult, Trial
from adapt.search import BestRun, RateSearch, Trained, digest_weights
from adapt.selection import ModelSelection
from adapt.validation import Fold, rolling_folds
from modeling.adapted.model import AdaptedModel
from timeloom.errors import TimeloomError, listed, note_logger
from timeloom.evaluation.plots import save_figure
from timeloom.migrations import as_begun
from timeloom.recipes import RecipeSource
from timeloom.series import SeriesSet, Split
from timeloom.series.digests import digest_series, mark_of
from timeloom.series.reading import as_series
from timeloom.series.split import REST
from timeloom.training.checkpoint import check_output, write_checkpoint
from timeloom.training.ranks import Ranks
from timeloom.training.saves import claim_run, holding

logger = note_logger(__name__)

TRIALS = "trials"
WHOLE = Split(1, 0, 0)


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

    Settings come from the method's defaults, then `recipe`, then `overrides`, then the other arguments.

    Args:
        data: The series, in any form that `read_series` takes or gives.
        method: What to train, such as "lora" (the default), "full", "graph" or "dualweaver".
        horizon: How many steps ahead the model is to forecast.
        model: A name, a folder, a Hub id, or a network in memory, which is not changed.
        context: The steps of past to train on and to read.
        split: The training, validation and test parts (default "0.85,0.15,0"). A test part is never read.
            Without one, what is kept is trained again, up to the latest row.
        known: The covariates that are known in advance.
        output: A folder that ends as a checkpoint. The same call resumes it.
        recipe: A YAML file, a built-in recipe's name or a mapping.
        overrides: Dotted keys of the recipe, such as `{"lora.rank": 4}`.
        accept_changes: Resume although the recipe has changed.

    Returns:
        The model, which forecasts (batch, variates, time) in your units, and each stage's validation errors.

    Example:
        ```python
        result = adapt("load.csv", horizon=24, output="runs/adapted")
        print(result.summary())
        forecaster = Forecaster(result.model)
        ```
    """
    named: dict[str, Any] = {"method": method, "data.horizon": horizon, "data.context": context}
    named |= {"data.split": split, "regression.known": [known] if isinstance(known, str) else known}
    if model is not None:
        named["model"] = str(model) if isinstance(model, str | Path) else type(model).__name__
    given = {key: value for key, value in named.items() if value is not None}
    folder, ranks = None if output is None else Path(output), Ranks()
    changes = as_begun(folder, gather_changes(recipe, {**(overrides or {}), **given}))
    settings = load_settings(changes)
    if folder:
        ranks.on_main(lambda: _check_folder(folder, settings.model))
    if model is None or isinstance(model, str):
        model = settings.model
    series = assign_roles(as_series(data, settings.data.horizon), settings)
    network = copy.deepcopy(load_network(model)).to(ranks.device).eval()
    check_method(settings, network)
    settings = fit_sizes(settings, changes, series, network, ranks.count)
    settings = replace(settings, regression=replace(settings.regression, known=series.known_covariates))
    adjacency = settings.graph.adjacency
    known_graph = read_adjacency(adjacency, series.variates) if adjacency else None
    folds = rolling_folds(series, settings.data, split_of(settings), settings.periods)
    selection = ModelSelection(as_adapted(network, series, settings), folds, settings)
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
        seconds = _seconds_a_run(settings, folds)
        search = RateSearch(series, settings, seconds, known_graph, folders, accept_changes)
        result, last = _adapt(selection, search, folds[0].split)
        if folder:
            ranks.on_main(lambda: _write(result, last, search, folds[0], folder))
    return result


def finetune(
    series: SeriesSet, method: str, overrides: Mapping[str, Any]
) -> tuple[AdaptedModel, Callable[[], AdaptedModel]]:
    """For a caller with its own backtest: the best run, and a way to bring it up to the latest row."""
    settings = load_settings({**overrides, "method": method})
    network = load_network(settings.model).to(Ranks().device).eval()
    settings = fit_sizes(settings, overrides, series, network, processes=1)
    search = RateSearch(series, settings, settings.training.time_limit)
    run, _ = search.best_run(network, method, settings.learning_rates)
    if run is None:
        raise TimeloomError("its training diverged.")

    def to_the_end() -> AdaptedModel:
        """The mean of both runs' weights. The second alone is validated on nothing, and does no better."""
        if (again := search.repeat(network, run, WHOLE)) is None:
            return run.model
        latest = Trained(again.model, run.model).shrunk(0.5)
        latest.config.trained_on = mark_of(series, WHOLE)
        return latest

    return run.model, to_the_end


def _adapt(selection: ModelSelection, search: RateSearch, split: Split) -> tuple[AdaptResult, BestRun | None]:
    """The result, and the last method's best run, whether it was kept or not."""
    settings, series, frozen = search.settings, search.series, selection.model
    trials: list[Trial] = []
    kept, run = [], None
    for name, rates in settings.stages:
        run, tried = search.best_run(selection.model.network, name, rates)
        trials += tried
        if run and (
            share := selection.consider(name, run, partial(_repeat, search, run), _describe(run, tried))
        ):
            kept.append((run, share))
    if not settings.stages:
        selection.measure_effects()
    selection.calibrate()

    model = selection.model
    model.config.known = list(series.known_covariates)
    if settings.retrain and not split.test:
        whole = WHOLE if split.train == REST else Split(split.train + split.validation, 0, 0)
        model = _up_to_date(model, frozen, kept, search, whole)
    return AdaptResult(model, settings.criterion, selection.stages, trials), run


def _write(result: AdaptResult, last: BestRun | None, search: RateSearch, fold: Fold, folder: Path) -> None:
    settings, variates = search.settings, search.series.variates
    write_checkpoint(result.model, folder, recipe=settings, metrics=result.metrics())
    if settings.method == "graph" and last is not None and len(variates) > 1:
        past = fold.past[: max(256 // len(variates), 1)]
        save_figure(draw_graph(last.model.network, past, variates), folder / "graph.png")


def _repeat(search: RateSearch, run: BestRun, base: AdaptedModel, fold: Fold) -> Trained | None:
    if Ranks().is_main:
        logger.info("Training it again, to be scored on an earlier period.")
    return search.repeat(base.network, run, fold.split)


def _up_to_date(
    best: AdaptedModel,
    frozen: AdaptedModel,
    kept: Sequence[tuple[BestRun, float]],
    search: RateSearch,
    split: Split,
) -> AdaptedModel:
    """`best` with a network that is trained again by `split`. The rest stays as it was fitted."""
    if not kept:
        return best
    if Ranks().is_main:
        logger.info("Training it again, up to the latest row.")
    network = frozen.network
    for run, share in kept:
        if (again := search.repeat(network, run, split)) is None:
            return best
        network = again.shrunk(share).network
    latest = copy.deepcopy(best)
    latest.hold(network)
    latest.config.trained_on = mark_of(search.series, split)
    return latest


def _seconds_a_run(settings: AdaptRecipe, folds: Sequence[Fold]) -> float | None:
    """The time limit, shared by every run that there may be."""
    repeats = len(folds) - 1 + (settings.retrain and not folds[0].split.test)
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


def _describe(run: BestRun, trials: Sequence[Trial]) -> str:
    best, seconds = run.trial, sum(trial.seconds for trial in trials)
    chosen = f"rate {best.learning_rate:g}, step {best.best_step}"
    return f"{best.parameters:,} parameters, {chosen}, {seconds:,.0f} s"
