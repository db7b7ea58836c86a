"""Score several models at several horizons on a file, a data frame or arrays."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from timeloom.errors import TimeloomError, collect_warnings, listed, suggest, warn, warn_once
from timeloom.evaluation.scores import Score
from timeloom.evaluation.scoring import score_task
from timeloom.evaluation.tasks import LongHorizon, Rolling, Task
from timeloom.forecasters import Forecaster
from timeloom.forecasters.columns import Columns, with_known
from timeloom.forecasters.contexts import as_items
from timeloom.forecasters.forecaster import as_forecaster, require_steps
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.method import Method
from timeloom.forecasters.options import ForecastOptions
from timeloom.series.limits import check_horizon
from timeloom.series.split import Split

if TYPE_CHECKING:
    from timeloom.series import SeriesSet

logger = logging.getLogger(__name__)


@warn_once()
def evaluate(
    data: Any,
    models: Any,
    horizon: int | Sequence[int],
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
) -> list[Score]:
    """Backtest each model at each horizon, and return a `Score` for each, horizon by horizon.

    `data` is a file, a data frame, a `SeriesSet`, or arrays in the form of a context. A model is a
    `Forecaster`, whatever one can be made from, or "linear", which is fitted on the training part.

    With a `split`, every `stride`-th window of the test part is scored (the long-horizon protocol).
    Without, the last `windows` of each series are, by default about a tenth of it (the rolling protocol).
    Models are offered the whole past unless `context_length` is given. `scored` names the variates that
    count, while the models see them all.

    `known` names the covariates whose recorded future a model may read, besides those that `read_series` was
    given a future of. Of the others it gets the past. `Forecaster.predict_series` describes the last options.
    """
    require_steps(stride=stride, windows=windows, context_length=context_length, season=season)
    if split is None and stride != 1:
        raise TimeloomError("--stride thins the windows of a test part, so it needs --split.")
    if split is not None and windows is not None:
        raise TimeloomError(
            "Give --split to score a test part or --windows to score the last ones, not both."
        )
    protocol = Rolling(windows) if split is None else LongHorizon(Split.parse(split), stride)
    horizons = _as_list(horizon)
    for steps in horizons:
        require_steps(horizon=steps)
        check_horizon(steps)

    options = ForecastOptions.of(holidays, bounds, use_covariates)
    series = with_known(_as_series(data, season), known)
    # All are loaded first, so that a mistyped name is found before an hour's work and not after.
    # The linear model alone is made later, anew for each horizon.
    forecasters = [None if model == "linear" else as_forecaster(model) for model in _as_list(models)]
    methods = [forecaster.method for forecaster in forecasters if forecaster]
    remembered = [name for method in methods if not method.reads_covariates for name in method.known]
    series = with_known(series, [name for name in remembered if name in series.variates + series.covariates])
    _describe_covariates(series, methods, options)
    variates = _scored_variates(series, scored, [method.columns for method in methods if method.columns])
    tasks = [Task(series, int(steps), protocol, options, context_length, variates) for steps in horizons]
    for task in tasks:
        _require_windows(task)
    return [_score(task, forecaster) for task in tasks for forecaster in forecasters]


def _score(task: Task, forecaster: Forecaster | None) -> Score:
    if forecaster is None:
        forecaster = Forecaster.fit_linear(task.training, task.horizon, context_length=task.context_length)
    if (mark := forecaster.method.trained_on) and len(origins := task.cuts[0].origins):
        from timeloom.series.digests import marked_rows

        if marked_rows(task.series, mark) > origins[0]:
            warn(
                f"{task.series.name}: {forecaster.name} was trained on rows that are scored here, so its "
                "score flatters it. Adapt it with a --split that has a test part, and score that."
            )
    score = score_task(task, forecaster)
    if not score.detail.errors.points.any():
        raise TimeloomError("No window has both a past and a future with values in it. Try another --split.")
    return score


def _describe_covariates(series: "SeriesSet", methods: Sequence[Method], options: ForecastOptions) -> None:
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


def _as_series(data: Any, season: int | None) -> "SeriesSet":
    from timeloom.series import Series, SeriesSet, read_series
    from timeloom.series.grid.season import guess_season

    if isinstance(data, SeriesSet):
        return replace(data, season=season or data.season)
    if isinstance(data, str | Path) or hasattr(data, "columns"):
        return read_series(data, season=season)
    items = as_items(data)
    if season is None:
        season = guess_season(*(item.astype(float, copy=False) for item in items))
        logger.info("The season was guessed from the values to be %d. Pass season= to set it.", season)
    variates = tuple(map(str, range(len(items[0]))))
    return SeriesSet(
        [Series(item, key=(index,)) for index, item in enumerate(items)], variates, season, "the data"
    )


def _scored_variates(
    series: "SeriesSet", scored: str | Sequence[str] | None, adapted: Sequence[Columns]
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
