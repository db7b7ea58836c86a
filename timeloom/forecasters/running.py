"""Run a method over any number of series, and account for those that it could not forecast."""

from dataclasses import replace

import numpy as np

from timeloom.errors import TimeloomError, TimeloomWarning, warn
from timeloom.forecasters.contexts import batches
from timeloom.forecasters.method import Method, Prediction, Request
from timeloom.progress import progress_bar
from timeloom.series.panel import Panel


class NoForecastWarning(TimeloomWarning):
    """Some series got NaN for a forecast."""


def run_method(method: Method, panel: Panel, request: Request, context_length: int | None) -> Prediction:
    """Forecast every item of `panel`. Memory beyond the result is that of one batch."""
    shape = (len(panel), panel.variates)
    point = np.full((*shape, request.horizon), np.nan)
    quantiles = np.full((*point.shape, len(request.levels)), np.nan)
    infinite, empty, failed = np.zeros((3, *shape), dtype=bool)
    with progress_bar(empty.size, method.name, "series") as bar:
        for past, place in batches(panel, method, context_length, request.horizon):
            finite = np.isfinite(past)
            if not finite.all():
                infinite[place] = np.isinf(past).any(axis=-1)
                empty[place] = ~finite.any(axis=-1)
                usable = finite.any(axis=(1, 2))
                past, place = np.where(finite, past, np.nan)[usable], (place[0][usable], place[1][usable])
            if len(past):
                items = panel[place[0][:, 0]]
                beside = items.beside(past.shape[-1], request.horizon) if method.reads(panel) else None
                batch = _forecast_over_gaps(method, items.holding(past, beside), request)
                point[place], quantiles[place] = batch.point, np.sort(batch.quantiles)
                failed[place] = ~np.isfinite(batch.point + batch.quantiles.sum(axis=-1)).all(axis=-1)
            bar.update(finite[..., 0].size)
    point[empty | failed] = quantiles[empty | failed] = np.nan

    cut = context_length and (panel.lengths[empty.any(1)] > context_length).any()
    where = f" in the last {context_length:,} steps" if cut else ""
    _warn("Infinite values count as missing in {}.", infinite, panel, TimeloomWarning)
    _warn(f"There is no value{where} to forecast from, so the forecast is NaN for {{}}.", empty, panel)
    _warn("The model gave no finite forecast, so it is NaN for {}.", failed & ~empty, panel)
    return Prediction(point, quantiles)


def _forecast_over_gaps(method: Method, batch: Panel, request: Request) -> Prediction:
    """A past that ends in missing steps is forecast from its last value, through the gap and the horizon.

    A network that is shown the gap loses the trend, and is as sure as if there were none.
    """
    if method.sees_final_gap or not np.isnan(batch.past[..., -1]).all(1).any():
        return method.forecast(batch, request)
    gaps = np.isnan(batch.past).all(1)[:, ::-1].argmin(1)
    # Powers of two, so that few calls serve all.
    extras = np.where(gaps, 2 ** np.ceil(np.log2(gaps.clip(1))), 0).astype(int)
    point = np.empty((len(batch), batch.variates, request.horizon))
    quantiles = np.empty((*point.shape, len(request.levels)))
    for extra in np.unique(extras).tolist():
        items = np.flatnonzero(extras == extra)
        own = gaps[items]
        try:
            longer = replace(request, horizon=request.horizon + extra)
            forecast = method.forecast(_rewound(batch, items, own, extra), longer)
        except TimeloomError:  # A model that was fitted for one horizon goes no further.
            own = 0 * own
            forecast = method.forecast(_rewound(batch, items, own, 0), request)
        steps = own[:, None, None] + np.arange(request.horizon)
        point[items] = np.take_along_axis(forecast.point, steps, 2)
        quantiles[items] = np.take_along_axis(forecast.quantiles, steps[..., None], 2)
    return Prediction(point, quantiles)


def _rewound(batch: Panel, items: np.ndarray, steps: np.ndarray, extra: int) -> Panel:
    """These items as they stood so many `steps` earlier, with covariates for `extra` more steps ahead."""

    def shifted(values: np.ndarray, more: int) -> np.ndarray:
        padded = np.pad(values[items], ((0, 0), (0, 0), (extra, extra)), constant_values=np.nan)
        return np.take_along_axis(
            padded, extra - steps[:, None, None] + np.arange(values.shape[-1] + more), 2
        )

    beside = None if batch.covariates is None else shifted(np.asarray(batch.covariates), extra)
    return replace(batch[items].holding(shifted(batch.past, 0), beside), origin=batch.origin[items] - steps)


def embed_panel(method: Method, panel: Panel, context_length: int | None) -> np.ndarray:
    """(items, variates, width), with NaN for a series that has no value."""
    vectors, empty = None, np.zeros((len(panel), panel.variates), bool)
    with progress_bar(empty.size, method.name, "series") as bar:
        for past, place in batches(panel, method, context_length, 0):
            finite = np.isfinite(past)
            empty[place] = ~finite.any(-1)
            past = np.where(finite, past, np.where(empty[place][..., None], 0.0, np.nan))
            batch = method.embed(panel[place[0][:, 0]].holding(past))
            if vectors is None:
                vectors = np.empty((*empty.shape, batch.shape[-1]))
            vectors[place] = batch
            bar.update(finite[..., 0].size)
    assert vectors is not None
    vectors[empty] = np.nan
    _warn("There is no value to embed, so the vector is NaN for {}.", empty, panel, TimeloomWarning)
    return vectors


def _warn(message: str, which: np.ndarray, panel: Panel, kind: type[Warning] = NoForecastWarning) -> None:
    if len(places := np.argwhere(which)):
        names = ", ".join(panel.label(panel.number[item], variate) for item, variate in places[:10].tolist())
        more = f" and {len(places) - 10:,} more" if len(places) > 10 else ""
        warn(message.format(names + more), kind)
