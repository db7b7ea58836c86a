"""Score several models at several horizons on a file, a data frame or arrays."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError, collect_warnings, listed, note_logger, suggest, warn, warn_once
from timeloom.evaluation.saved_forecasts import is_saved_forecast, read_forecasts
from timeloom.evaluation.scores import Score
from timeloom.evaluation.scoring import score_task
from timeloom.evaluation.tasks import LongHorizon, Protocol, Rolling, Task
from timeloom.evaluation.tracking import ITEMS, backtest_totals, tracking_tasks
from timeloom.forecasters import Forecaster
from timeloom.forecasters.columns import Columns, with_known
from timeloom.forecasters.contexts import as_items
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.method import Method
from timeloom.forecasters.options import ForecastOptions, require_steps
from timeloom.forecasters.quantiles import DECILES, check_levels
from timeloom.series import Series, SeriesSet, read_series
from timeloom.series.digests import marked_rows
from timeloom.series.grid.season import guess_season
from timeloom.series.limits import check_horizon
from timeloom.series.split import Split

logger = note_logger(__name__)


@warn_once()
def evaluate(
    data: Any,
    models: Any,
    horizon: int | Sequence[int] | None = None,
    *,
    split: str | Sequence[float] | Split | None = None,
    stride: int = 1,
    windows: int | None = None,
    context_length: int | None = None,
    season: int | None = None,
    scored: str | Sequence[str] | None = None,
    known: str | Sequence[str] | None = None,
    holidays: Any = None,
    bounds: Any = "auto",
    use_covariates: bool | None = None,
    point: str | None = None,
    totals: Sequence[Sequence[str]] | None = None,
    quantile_levels: Sequence[float] = (),
    keep_forecasts: bool = False,
) -> list[Score]:
    """Backtest models on the past of some series, or score a forecast that was saved earlier.

    Args:
        data: A file, a data frame, what `read_series` returned, or arrays (batch, variates, time).
        models: One or several: names, folders, `Forecaster`s, or anything that `Forecaster` wraps. "linear"
            is fitted on the training part. A saved forecast, as a file or a pandas frame, is scored against
            what `data` now holds, and the other models are then scored on its windows.
        horizon: The steps to forecast, or several such. A saved forecast has its own.
        split: The training, validation and test parts, in rows or fractions. Every window of the test part
            is scored, which is the long-horizon protocol. As in the papers, a -9999 then stays a value.
        stride: With a `split`, score only every Nth window.
        windows: With no `split`, so many last windows are scored. The default is a tenth of each series.
        context_length: The most past that a model is offered.
        season: That of MASE and of the baselines. The default comes from the dates, or else the values.
        scored: The targets that count, while the models see them all.
        known: The covariates whose recorded future a model may read. Of the others it gets the past.
        holidays: As in `Forecaster.predict_series`, like `bounds`, `use_covariates`, `point` and `totals`.
        quantile_levels: Those whose coverage is wanted, such as [0.95].
        keep_forecasts: Keep every window's forecast, for `Score.forecasts`.

    Returns:
        A `Score` for each horizon, level of totals and model, in that order.

    Example:
        >>> scores = evaluate("sales.csv", ["bundled", "seasonal-naive"], horizon=12)
        >>> [(score.model, score.mase, score.wape) for score in scores]
    """
    sources = list(filter(is_saved_forecast, _as_list(models)))
    horizons = _check_horizons(horizon, bool(sources))
    require_steps(stride=stride, windows=windows, context_length=context_length, season=season)
    protocol = _protocol(split, stride, windows, bool(sources))
    options = ForecastOptions.of(holidays, bounds, use_covariates, point, totals=totals)
    levels = tuple(dict.fromkeys(check_levels(quantile_levels)))
    series = with_known(_as_series(data, season, split), known)
    # All are loaded first, so that a mistyped name is found before an hour's work and not after.
    # The linear model alone is made later, anew for each horizon.
    others = [model for model in _as_list(models) if not is_saved_forecast(model)]
    forecasters = [None if model == "linear" else as_forecaster(model) for model in others]
    methods = [forecaster.method for forecaster in forecasters if forecaster]
    remembered = [name for method in methods if not method.reads_covariates for name in method.known]
    series = with_known(series, [name for name in remembered if name in series.variates + series.covariates])
    _describe_covariates(series, methods, options)
    variates = _scored_variates(series, scored, [method.columns for method in methods if method.columns])
    tasks = [
        Task(series, steps, protocol, options, context_length, variates, None, levels) for steps in horizons
    ]

    pairs: list[tuple[Task, Any]]
    if sources:
        saved = [each for source in sources for each in read_forecasts(source, series, options.totals)]
        own = levels or tuple(
            dict.fromkeys(level for each in saved for level in each.levels if level not in DECILES)
        )
        pairs = _tracked(
            [(replace(task, quantile_levels=own), each) for task in tasks for each in saved], forecasters
        )
    else:
        for task in tasks:
            _require_windows(task)
        pairs = [(task, forecaster) for task in tasks for forecaster in forecasters]
        if options.totals is not None:
            pairs = _tracked(
                [(task, backtest_totals(task, model and _ready(task, model))) for task, model in pairs], []
            )
    scores = [score_task(task, _ready(task, model), keep_forecasts) for task, model in pairs]
    if not any(score.detail.errors.points.any() for score in scores):
        raise TimeloomError("No window has both a past and a future with values in it. Try other windows.")
    return scores


def _check_horizons(horizon: Any, has_saved: bool) -> list[int]:
    if horizon is None:
        if not has_saved:
            raise TimeloomError("Give --horizon, or a saved forecast to score with --model FILE.csv.")
        return [sys.maxsize]
    for steps in _as_list(horizon):
        require_steps(horizon=steps)
        check_horizon(steps)
    return list(map(int, _as_list(horizon)))


def _protocol(split: Any, stride: int, windows: int | None, has_saved: bool) -> Protocol:
    if has_saved and (split is not None or windows):
        raise TimeloomError("A saved forecast has its own windows. Leave out --split and --windows.")
    if split is None and stride != 1:
        raise TimeloomError("--stride thins the windows of a test part, so it needs --split.")
    if split is not None and windows is not None:
        raise TimeloomError(
            "Give --split to score a test part or --windows to score the last ones, not both."
        )
    return Rolling(windows) if split is None else LongHorizon(Split.parse(split), stride)


def _tracked(saved: Sequence[tuple[Task, Any]], forecasters: list[Any]) -> list[tuple[Task, Any]]:
    """Saved forecasts of the same windows share their tasks, and the forecasters join those of the items."""
    groups: list[tuple[Any, Task, list[Any]]] = []
    for like, forecast in saved:
        for task in tracking_tasks(forecast, like):
            key = task.horizon, task.level, task.scored, task.protocol
            if not (same := [models for other, _, models in groups if other == key]):
                groups.append((key, task, [forecast]))
            elif forecast not in same[0]:
                same[0].append(forecast)
    return [
        (task, model)
        for _, task, models in groups
        for model in [*models, *forecasters * (task.level in (None, ITEMS))]
    ]


def _ready(task: Task, model: Any) -> Any:
    """Fit the linear model, for which None stands, and warn of one that has seen what is scored."""
    if model is None:
        return Forecaster.fit_linear(task.training, task.horizon, context_length=task.context_length)
    mark, origins = isinstance(model, Forecaster) and model.method.trained_on, task.cuts[0].origins
    if mark and len(origins) and marked_rows(task.series, mark) > origins[0]:
        warn(
            f"{task.series.name}: {model.name} was trained on rows that are scored here, so its score "
            "flatters it. Adapt it with a --split that has a test part, and score that."
        )
    return model


def _describe_covariates(series: SeriesSet, methods: Sequence[Method], options: ForecastOptions) -> None:
    """Say what even the model that reads the most leaves out."""
    if not (methods and series.covariates) or options.effects == "none":
        return
    with collect_warnings():
        keenest = min(methods, key=lambda method: len(prepare_series(series, method, 0, options).unread))
    unread = prepare_series(series, keenest, 0, options).unread
    past_only = [name for name in series.covariates if name not in (*series.known_covariates, *unread)]
    if past_only and not keenest.columns:
        logger.info(
            "Only the past of %s is read. --known names a column whose future you will have.",
            listed(past_only),
        )


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _as_series(data: Any, season: int | None, split: Any) -> SeriesSet:
    if isinstance(data, SeriesSet):
        return replace(data, season=season or data.season)
    if isinstance(data, str | Path) or hasattr(data, "columns"):
        return read_series(data, season=season, placeholders=None if split is None else "keep")
    items = as_items(data)
    if season is None:
        season = guess_season(*(item.astype(float, copy=False) for item in items))
        logger.info("The season was guessed from the values to be %d. Pass season= to set it.", season)
    variates = tuple(map(str, range(len(items[0]))))
    return SeriesSet(
        [Series(item, key=(index,)) for index, item in enumerate(items)], variates, season, "the data"
    )


def _scored_variates(
    series: SeriesSet, scored: str | Sequence[str] | None, adapted: Sequence[Columns]
) -> tuple[str, ...]:
    names = list(dict.fromkeys(map(str, _as_list(scored)))) if scored else []
    for name in names:
        if name not in series.variates:
            raise TimeloomError(
                f'{series.name} has no target "{name}" to score. {suggest(name, series.variates)}'
            )
    chosen = names or list(series.variates)
    for columns in adapted:  # Every model is scored on the same variates, so on those that all forecast.
        targets = set(columns.targets_in(series))
        common = [name for name in chosen if name in targets]
        if not common or (names and common != names):
            lacking = next(name for name in chosen if name not in targets)
            raise TimeloomError(
                f'An adapted model does not forecast "{lacking}". Score it apart, or change --score.'
            )
        if common != chosen:
            logger.info("Only what the adapted model forecasts is scored: %s.", listed(common))
        chosen = common
    return tuple(chosen)


def _require_windows(task: Task) -> None:
    name, horizon = task.series.name, task.horizon
    short = [
        item.id for item, cuts in zip(task.series.items, task.cuts, strict=True) if not len(cuts.origins)
    ]
    if len(short) == len(task.cuts):
        part = "its test part is" if isinstance(task.protocol, LongHorizon) else "it is"
        raise TimeloomError(
            f"{name} cannot be scored at horizon {horizon:,}: {part} too short. Shorten the horizon."
        )
    if short:
        warn(f"{name}: {len(short):,} series too short to score at horizon {horizon:,}: {listed(short)}")
