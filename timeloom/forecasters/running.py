"""Run a method over any number of series, and account for those that it could not forecast."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from timeloom.errors import TimeloomWarning
from timeloom.forecasters.contexts import batches
from timeloom.forecasters.method import Method, Prediction, Request

Namer = Callable[[int, int], str]  # From an item's and a variate's position to what a message calls them.


class NoForecastWarning(TimeloomWarning):
    """Some series got NaN for a forecast."""


def run_method(
    method: Method,
    items: list[np.ndarray],
    request: Request,
    context_length: int | None,
    name: Namer,
    covariates: list[np.ndarray] | None = None,
) -> Prediction:
    """Forecast every (variates, time) array of `items`. Memory beyond the result is that of one batch."""
    shape = (len(items), len(items[0]))
    point = np.full((*shape, request.horizon), np.nan)
    quantiles = np.full((*point.shape, len(request.levels)), np.nan)
    infinite, empty, failed = np.zeros((3, *shape), dtype=bool)
    with tqdm(total=empty.size, desc=method.name, unit="series", delay=5, leave=False, disable=None) as bar:
        for past, place in batches(items, method, context_length, request.horizon):
            finite = np.isfinite(past)
            if not finite.all():
                infinite[place] = np.isinf(past).any(axis=-1)
                empty[place] = ~finite.any(axis=-1)
                usable = finite.any(axis=(1, 2))
                past, place = np.where(finite, past, np.nan)[usable], (place[0][usable], place[1][usable])
            if len(past):
                if covariates is not None:
                    steps = past.shape[-1] + request.horizon
                    beside = np.stack([_last(covariates[item], steps) for item in place[0][:, 0]])
                    request = replace(request, covariates=beside)
                batch = method.forecast(past, request)
                point[place], quantiles[place] = batch.point, np.sort(batch.quantiles)
                failed[place] = ~np.isfinite(batch.point + batch.quantiles.sum(axis=-1)).all(axis=-1)
            bar.update(finite[..., 0].size)
    point[empty | failed] = quantiles[empty | failed] = np.nan

    cut = context_length and any(items[item].shape[-1] > context_length for item in empty.nonzero()[0])
    where = f" in the last {context_length:,} steps" if cut else ""
    _warn("Infinite values count as missing in {}.", infinite, name, TimeloomWarning)
    _warn(f"There is no value{where} to forecast from, so the forecast is NaN for {{}}.", empty, name)
    _warn("The model gave no finite forecast, so it is NaN for {}.", failed & ~empty, name)
    return Prediction(point, quantiles)


def _last(values: np.ndarray, steps: int) -> np.ndarray:
    recent = values[:, -steps:].astype(float)
    return np.pad(recent, ((0, 0), (steps - recent.shape[-1], 0)), constant_values=np.nan)


def _warn(message: str, which: np.ndarray, name: Namer, kind: type[Warning] = NoForecastWarning) -> None:
    if len(places := np.argwhere(which)):
        names = ", ".join(name(item, variate) for item, variate in places[:10].tolist())
        more = f" and {len(places) - 10:,} more" if len(places) > 10 else ""
        warnings.warn(message.format(names + more), kind, stacklevel=5)
