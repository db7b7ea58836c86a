"""Score forecasts that already exist, for the items and for each level of totals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from timeloom.errors import TimeloomError, collect_warnings, without_notes
from timeloom.evaluation.saved_forecasts import SavedForecast, read_forecasts
from timeloom.evaluation.scores import own_column
from timeloom.evaluation.tasks import Cutoffs, Task
from timeloom.forecasters import Forecaster
from timeloom.forecasters.frames import forecast_series
from timeloom.forecasters.items import grouped
from timeloom.progress import progress_bar
from timeloom.series import Series, SeriesSet
from timeloom.totals.hierarchy import ALL

ITEMS, TOTAL = "items", "total"


def backtest_totals(task: Task, forecaster: Forecaster | None) -> SavedForecast:
    """What `timeloom forecast --totals` would have given at each cutoff of the longest current item.

    None stands for the linear model, which is fitted on what precedes the first cutoff.
    """
    series = task.series
    longest = max(series.items, key=lambda item: (item.start + item.length, item.length))
    origins = longest.start + task.protocol.cut(series, longest, task.horizon).origins
    if not len(origins):
        raise TimeloomError(
            f"{series.name}: the items that reach its end are too short. Shorten the horizon."
        )
    if forecaster is None:
        training = [item.values for item in _as_at(series, origins[0], task.horizon).items]
        forecaster = Forecaster.fit_linear(training, task.horizon, context_length=task.context_length)
    elif task.context_length:
        method, name, season = forecaster.method, forecaster.name, forecaster.season
        forecaster = Forecaster(method, name=name, season=season, context_length=task.context_length)
    levels, frames = task.levels if forecaster.has_quantiles else (), []
    with progress_bar(len(origins), forecaster.name, "window") as bar, collect_warnings(), without_notes():
        for origin in origins.tolist():
            past = _as_at(series, origin, task.horizon)
            frames.append(forecast_series(forecaster, past, task.horizon, levels, task.options).forecast)
            cutoff = longest.grid.stamps(np.array([origin - 1]))[0]
            frames[-1][own_column("cutoff", series)] = cutoff
            bar.update()
    [saved] = read_forecasts(pd.concat(frames, ignore_index=True), series, task.options.totals)
    return replace(
        saved, name=forecaster.name, protocol=task.protocol.name, context_length=forecaster.context_length
    )


def _as_at(series: SeriesSet, origin: int, horizon: int) -> SeriesSet:
    """The items that had begun, with the recorded future of the covariates that are known in advance."""
    items, unknown = [], [name not in series.known_covariates for name in series.covariates]
    for item in series.items:
        if (steps := origin - item.start) > 0:
            items.append(item.until(steps))
            if series.known_covariates and steps <= item.length:
                future = item.covariates_ahead(horizon)[:, steps : steps + horizon].copy()
                future[unknown] = np.nan
                items[-1] = replace(items[-1], future_covariates=future)
    return replace(series, items=items)


def tracking_tasks(saved: SavedForecast, like: Task) -> list[Task]:
    """One for the items and one for each level of totals, over the saved steps that have since come."""
    places = saved.table.index.to_frame(index=False)
    ends = np.array([item.start + item.length for item in saved.series.items])[places["item"]]
    places = places[(places["origin"] + places["step"] < ends) & (places["step"] < like.horizon)]
    if places.empty:
        last = max(saved.series.items, key=lambda item: item.start + item.length).timestamps[-1]
        raise TimeloomError(
            f"{like.series.name} ends at {last}, before {saved.name} begins. Add the values that came since."
        )
    origins = defaultdict(list)
    for item, origin in (
        places[["item", "origin"]].drop_duplicates().sort_values("origin").to_numpy().tolist()
    ):
        origins[saved.series.items[item].key].append(origin)
    held = {saved.series.variates[row] for row in places["variate"].unique()}
    if not (scored := tuple(name for name in like.variates if name in held)):
        raise TimeloomError(f"{saved.name} has no forecast of the target to score. Change --score.")
    task = replace(
        like,
        horizon=int(places["step"].max()) + 1,
        protocol=Cutoffs(dict(origins), saved.protocol),
        scored=scored,
    )
    tasks = [
        replace(
            task, series=replace(series, items=[_covering(item, task) for item in series.items]), level=level
        )
        for level, series in _levels(saved, like.series).items()
    ]
    return [each for each in tasks if any(len(cuts.origins) for cuts in each.cuts)]


def _levels(saved: SavedForecast, series: SeriesSet) -> dict[str | None, SeriesSet]:
    if saved.totals is None:
        return {None: series}
    totals = defaultdict(list)
    for total in saved.series.items[len(series.items) :]:
        kept = [name for name, label in zip(saved.series.id_columns, total.key, strict=True) if label != ALL]
        totals[", ".join(kept) or TOTAL].append(total)
    levels: dict[str | None, SeriesSet] = {ITEMS: grouped(series, saved.totals)[0]}
    for name in sorted(totals, key=lambda name: -len(totals[name])):
        levels[name] = replace(saved.series, items=totals[name])
    return levels


def _covering(item: Series, task: Task) -> Series:
    """With missing values where a window begins before the item does, or runs past its end."""
    origins: Sequence[int] = task.protocol.cut(task.series, item, task.horizon).origins.tolist() or [1]
    before, after = max(1 - origins[0], 0), max(origins[-1] + task.horizon - item.length, 0)
    if not (before or after):
        return item
    width = (0, 0), (before, 0)
    values = np.pad(item.values, ((0, 0), (before, after)), constant_values=np.nan)
    covariates = (
        None
        if item.covariates is None
        else np.pad(item.covariates_ahead(after), width, constant_values=np.nan)
    )
    return replace(
        item, values=values, covariates=covariates, future_covariates=None, start=item.start - before
    )
