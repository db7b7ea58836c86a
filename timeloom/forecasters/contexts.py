"""The user's arrays, checked and cut into batches of bounded size."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError, warn
from timeloom.forecasters.method import Method
from timeloom.series.panel import Arrays, Effects, Panel, lengths_of

BATCH_POINTS = 2**17  # Steps of past and future in one batch.
MOST_CATEGORIES = 8  # Of a text covariate, that a network is shown.

_FORM = "Give an array (batch, variates, time), or a list of (variates, time) arrays."


def as_items(context: Any, name: str = "context") -> Arrays:
    """One (variates, time) array for each item, without copying. A flat list of numbers is one series."""
    items: Arrays
    if isinstance(context, list | tuple) and not (context and np.isscalar(context[0])):
        items = [np.atleast_2d(_as_numbers(item, name)) for item in context]
    else:
        array = _as_numbers(context, name)
        if array.ndim not in (1, 3):
            hint = " context[:, None] makes each row a series." if array.ndim == 2 else ""
            raise TimeloomError(f"The {name} has shape {array.shape}. {_FORM}{hint}")
        items = array if array.ndim == 3 else array[None, None]
    if not len(items):
        raise TimeloomError(f"The {name} holds no series. {_FORM}")
    for index, item in enumerate(items[:1] if isinstance(items, np.ndarray) else items):
        if item.ndim != 2 or not len(item):
            raise TimeloomError(f"Item {index} of the {name} has shape {item.shape}. {_FORM}")
        if len(item) != len(items[0]):
            raise TimeloomError(
                f"Item {index} of the {name} has {len(item)} variates and item 0 has {len(items[0])}. "
                "Time is the last axis; forecast items with different variates in separate calls."
            )
    return items


def arrays_as_panel(context: Any, covariates: Any, horizon: int, method: Method, effects: Effects) -> Panel:
    items = as_items(context)
    names = method.columns.covariates if method.columns and effects != "none" else ()
    if covariates is None and not names:
        return Panel.of(items)
    beside = [np.empty((0, 0))] if covariates is None else as_items(covariates, "array of covariates")
    fits = np.array_equal(lengths_of(beside), lengths_of(items) + horizon)
    if names and not (fits and len(beside[0]) == len(names)):
        raise TimeloomError(
            f"The model reads the covariates {', '.join(names)}. Use predict_df, or give "
            f"forecast(..., covariates=) an array (batch, {len(names)}, time + {horizon})."
        )
    if not fits:
        raise TimeloomError(
            f"covariates must be (batch, covariates, time + {horizon}): {len(items):,} items, of which the "
            f"first has {items[0].shape[-1] + horizon:,} steps, and not {len(beside):,} and "
            f"{beside[0].shape[-1]:,}. Fill a future that is not known with NaN."
        )
    if not method.takes_effects and effects != "none":
        warn("The model uses no covariates, so it ignores them.")
    known = names
    if not names:
        names = tuple(f"covariate {row}" for row in range(len(beside[0])))
        has_future = np.any([np.isfinite(each[:, -horizon:]).any(-1) for each in beside], 0)
        known = tuple(compress(names, has_future))
    return Panel.of(items, covariates=beside, names=names, known=known)


def batches(
    panel: Panel, method: Method, limit: int | None, horizon: int
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """The last `limit` steps of the items, grouped by length so that none is padded for another's sake.

    Each batch (items, variates, time) comes with the index that finds it in an array (items, variates, ...).
    """
    padded = np.maximum(-(-panel.lengths // method.patch_length), 1) * method.patch_length
    lengths, counts = np.unique(padded := padded.clip(max=limit or padded), return_counts=True)
    together = panel.variates if (mixes := method.mixes(panel)) else 1
    rows = together + len(panel.names) * method.reads(panel)
    groups = np.split(np.argsort(padded, kind="stable"), counts.cumsum()[:-1])
    for length, items in zip(lengths.tolist(), groups, strict=True):
        owners = np.repeat(items, panel.variates // together)
        firsts = np.tile(np.arange(0, panel.variates, together), len(items))
        size = max(BATCH_POINTS // (rows * (length + horizon)), 1)
        for start in range(0, len(owners), size):
            owner, first = owners[start : start + size], firsts[start : start + size]
            past = panel[owner].recent(length, None if mixes else first)
            yield past, (owner[:, None], first[:, None] + np.arange(together))


def numeric_covariates(batch: Panel) -> np.ndarray:
    """(items, covariates, time + horizon), with text as indicators of each item's commonest categories.

    Of two that are as common, the later one comes first. A place that an item has no category for is NaN.
    """
    values, length, parts = np.asarray(batch.covariates), batch.past.shape[-1], []
    values = np.where(np.isfinite(values), values, np.nan)
    for name, rows in zip(batch.names, values.swapaxes(0, 1), strict=True):
        if name not in batch.categories:
            parts.append(rows[:, None])
            continue
        chosen = np.full((len(rows), min(len(batch.categories[name]), MOST_CATEGORIES), 1), np.nan)
        for own, past in zip(chosen, rows[:, :length], strict=True):
            codes, ages, counts = np.unique(
                past[~np.isnan(past)][::-1], return_index=True, return_counts=True
            )
            own[: len(codes), 0] = codes[np.lexsort((ages, -counts))][: len(own)]
        parts.append(np.where(np.isnan(rows[:, None] + chosen), np.nan, rows[:, None] == chosen))
    return np.concatenate(parts, 1)


def _as_numbers(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "columns"):
        raise TimeloomError(f"The {name} is a data frame, whose time runs down the rows. Use predict_df.")
    if hasattr(values, "detach"):  # A tensor, perhaps on a GPU or of a type that NumPy lacks.
        values = values.detach().cpu().double()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TimeloomError(f"The {name} is not an array of numbers ({error}). {_FORM}") from None
