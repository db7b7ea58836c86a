"""The user's arrays, checked and cut into batches of bounded size."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from timeloom.errors import TimeloomError
from timeloom.forecasters.method import Method

BATCH_POINTS = 2**17  # Steps of past and future in one batch.

_FORM = "Give an array (batch, variates, time), or a list of (variates, time) arrays."


class Batch(NamedTuple):
    """A copy of some of the series. Indexing a (items, variates, ...) array by `place` finds them there."""

    past: np.ndarray  # (batch, variates, time)
    place: tuple[np.ndarray, np.ndarray]


def as_items(context: Any) -> list[np.ndarray]:
    """One (variates, time) array for each item, without copying. A flat list of numbers is one series."""
    if isinstance(context, list | tuple) and not (context and np.isscalar(context[0])):
        items = [np.atleast_2d(_as_numbers(item)) for item in context]
    else:
        array = _as_numbers(context)
        if array.ndim not in (1, 3):
            hint = " context[:, None] makes each row a series." if array.ndim == 2 else ""
            raise TimeloomError(f"The context has shape {array.shape}. {_FORM}{hint}")
        items = list(array) if array.ndim == 3 else [array[None]]
    if not items:
        raise TimeloomError(f"The context holds no series. {_FORM}")
    for index, item in enumerate(items):
        if item.ndim != 2 or not len(item):
            raise TimeloomError(f"Item {index} of the context has shape {item.shape}. {_FORM}")
        if len(item) != len(items[0]):
            raise TimeloomError(
                f"Item {index} of the context has {len(item)} variates and item 0 has {len(items[0])}. "
                "Time is the last axis; forecast items with different variates in separate calls."
            )
    return items


def batches(items: list[np.ndarray], method: Method, limit: int | None, horizon: int) -> Iterator[Batch]:
    """Group the last `limit` steps of each item by length, so that no series is padded for another's sake."""
    by_length = defaultdict(list)
    for index, item in enumerate(items):
        padded = max(-(-item.shape[-1] // method.patch_length), 1) * method.patch_length
        by_length[min(padded, limit or padded)].append(index)

    variates = len(items[0])
    together = variates if method.mixes_variates else 1
    for length, indices in by_length.items():
        owners = np.repeat(indices, variates // together)
        firsts = np.tile(np.arange(0, variates, together), len(indices))
        size = max(BATCH_POINTS // (together * (length + horizon)), 1)
        for start in range(0, len(owners), size):
            owner, first = owners[start : start + size], firsts[start : start + size]
            past = np.full((len(owner), together, length), np.nan)
            for row, index, variate in zip(past, owner.tolist(), first.tolist(), strict=True):
                recent = items[index][variate : variate + together, -length:]
                row[:, length - recent.shape[-1] :] = recent
            yield Batch(past, (owner[:, None], first[:, None] + np.arange(together)))


def _as_numbers(values: Any) -> np.ndarray:
    if hasattr(values, "columns"):
        raise TimeloomError("The context is a data frame, whose time runs down the rows. Use predict_df.")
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
        raise TimeloomError(f"The context is not an array of numbers ({error}). {_FORM}") from None
