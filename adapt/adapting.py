"""Adapt a checkpoint to one file, keeping only what helps on the validation part."""

import copy
import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from adapt.correlation import describe_correlation
from adapt.graph import check_graph_base, draw_graph, read_adjacency
from adapt.inputs import assign_roles, fit_sizes, load_network, split_of
from adapt.recipe import SURROGATES, AdaptRecipe, gather_changes, load_settings
from adapt.regression import fit_regression
from adapt.report import AdaptResult, Stage, Trial
from adapt.samples import Sample, calibrate, draw_samples, predict, score
from adapt.search import Search
from modeling.adapted.model import AdaptedModel
from modeling.foreign.model import ForeignModel
from timeloom.errors import TimeloomError, listed
from timeloom.evaluation.plots import save_figure
from timeloom.forecasters.folders import as_when_started
from timeloom.recipes import RecipeSource
from timeloom.series import SeriesSet
from timeloom.series.reading import as_series
from timeloom.training.checkpoint import check_output, write_checkpoint
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding
from timeloom.training.windows import cut_windows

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
    same call resumes it. The test part is never read, and a model given in memory is not changed.
    """
    named: dict[str, Any] = {"method": method, "data.horizon": horizon, "data.context": context}
    named |= {"data.split": split, "regression.known": [known] if isinstance(known, str) else known}
    if model is not None:
        named["model"] = str(model) if isinstance(model, str | Path) else type(model).__name__
    given = {key: value for key, value in named.items() if value is not None}
    changes = gather_changes(recipe, {**(overrides or {}), **given})
    settings, ranks = load_settings(changes), Ranks()
    folder = None if output is None else Path(output)
    if folder:
        ranks.on_main(lambda: _check_folder(folder, settings.model))
    if model is None or isinstance(model, str):
        model = as_when_started(settings.model, folder)
        settings = replace(settings, model=model)
    series = assign_roles(as_series(data), settings)
    network = copy.deepcopy(load_network(model)).to(ranks.device).eval()
    settings = fit_sizes(settings, changes, series, network.config.context_length, ranks.count)
    settings = replace(settings, regression=replace(settings.regression, known=series.known_covariates))
    if settings.method == "graph":
        check_graph_base(network)
    if settings.loss == "own" and settings.method not in SURROGATES and isinstance(network, ForeignModel):
        raise TimeloomError("timeloom does not have this model's own loss. Pass --set loss=forecast.")
    adjacency = settings.graph.adjacency
    known_graph = read_adjacency(adjacency, series.variates) if adjacency else None
    samples = draw_samples(series, settings.data)
    if ranks.is_main:
        _describe_task(series, settings)

    frozen = AdaptedModel.around(network, context_length=settings.data.context)
    contest = _Contest(frozen, samples[1], settings)
    folders = (folder and folder / TRIALS / str(number) for number in itertools.count(1))
    search = Search(series, settings, known_graph, folders, accept_changes)
    with ExitStack() as stack:
        if folder:
            stack.enter_context(holding(folder, ranks))
        trials: list[Trial] = []
        for name, rates in settings.stages:
            trained, tried = search.run(contest.model.network, name, rates)
            trials += tried
            if trained is not None:
                contest.enter(name, trained, _describe_best(tried))
        if series.covariates or settings.regression.leaders:
            _add_regression(contest, series, samples, settings)
        contest.calibrate()
        result = AdaptResult(contest.model, settings.criterion, contest.stages, trials)
        if folder:
            ranks.on_main(
                lambda: write_checkpoint(result.model, folder, recipe=settings, metrics=result.metrics())
            )
            if settings.method == "graph" and trained is not None and len(series.variates) > 1:
                shown = trained.network, result.model.regression, samples[1].past, series.variates
                ranks.on_main(lambda: save_figure(draw_graph(*shown), folder / "graph.png"))
    return result


class _Contest:
    """Holds the best model so far, which a newcomer must beat by `min_gain` on the validation part."""

    def __init__(self, frozen: AdaptedModel, validation: Sample, settings: AdaptRecipe) -> None:
        self._validation, self._settings = validation, settings
        self._levels = frozen.config.quantile_levels
        self.model, self._forecast = frozen, predict(frozen, validation)
        self._figures = score(self._forecast, validation, self._levels)
        if not math.isfinite(self._figures.mse):
            raise TimeloomError("the validation part holds no value that can be scored. Change --split.")
        self.stages = [Stage("frozen", self._figures, kept=True)]

    def enter(self, name: str, model: AdaptedModel, detail: str) -> None:
        forecast, criterion = predict(model, self._validation), self._settings.criterion
        figures = score(forecast, self._validation, self._levels)
        wins = getattr(figures, criterion) < (1 - self._settings.min_gain) * getattr(self._figures, criterion)
        self.stages.append(Stage(name, figures, wins, detail))
        if wins:
            self.model, self._forecast, self._figures = model, forecast, figures

    def calibrate(self) -> None:
        """Fit the intervals' width, unless the model is still the frozen one. No point forecast moves."""
        if len(self._levels) > 1 and any(stage.kept for stage in self.stages[1:]):
            config = self.model.config
            config.spread = calibrate(self._forecast, self._validation, self._levels, bool(config.variates))
            figures = score(predict(self.model, self._validation), self._validation, self._levels)
            self.stages.append(Stage("calibrated", figures, kept=True))


def _add_regression(
    contest: _Contest, series: SeriesSet, samples: Sequence[Sample], settings: AdaptRecipe
) -> None:
    if not series.covariates and len(series.variates) == 1:
        return
    timeline = cut_windows([series], settings.data).train[0].timeline
    if model := fit_regression(contest.model, series, samples, timeline, settings):
        assert model.regression is not None
        corrected = int(model.regression.weights.any(1).sum())
        contest.enter("regression", model, f"corrects {corrected} of {len(series.variates)} variates")
    if series.covariates and not contest.model.config.covariates and Ranks().is_main:
        logger.info("The covariates did not lower the validation error, so the model will not read them.")


def _check_folder(folder: Path, model: str) -> None:
    check_output(folder)
    is_other_run = (folder / "config.json").exists() and not (folder / TRIALS).is_dir()
    if is_other_run or (Path(model).is_dir() and folder.resolve() == Path(model).resolve()):
        raise TimeloomError(f"{folder} holds a model that adapting would replace. Choose another --output.")


def _describe_task(series: SeriesSet, settings: AdaptRecipe) -> None:
    if len(series.variates) > 1:
        logger.info("%s", describe_correlation(series, split_of(settings)))
    if past_only := [name for name in series.covariates if name not in series.known_covariates]:
        logger.info(
            "Only the past of %s is read. --known names a column whose future you will have.",
            listed(past_only),
        )


def _describe_best(trials: Sequence[Trial]) -> str:
    best = min(trials, key=lambda trial: math.inf if trial.validation_loss is None else trial.validation_loss)
    seconds = sum(trial.seconds for trial in trials)
    chosen = f"rate {best.learning_rate:g}, step {best.best_step}"
    return f"{best.parameters:,} parameters, {chosen}, {seconds:,.0f} s"
