"""The one value that every model is handed: all that is known of some series, at the moment of a forecast."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

Arrays = np.ndarray | Sequence[np.ndarray]  # Each of them is (rows, time).
Bounds = Literal["auto"] | tuple[float, float] | None
# What may move a forecast besides each target's own past: covariates, holidays, the calendar, and the series
# that lead. "usual" is what suits the model, and "all" gives a model also those that it does not get unasked.
Effects = Literal["none", "usual", "all"]

_GATHERED_STEPS = 128  # Longer rows are copied faster one at a time.


@dataclass(frozen=True, eq=False)
class Panel:
    """Item `i` is steps `start[i]` to `stop[i]` of `targets[source[i]]`, so making or cutting one copies no
    value. The sources may be one 3-D array, a list of series, or many series end to end in one array.

    Covariates lie on the same steps as their targets, and go on for a horizon past each item's stop.
    """

    targets: Arrays
    source: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    grid: np.ndarray  # Which of `grids` each item lies on.
    number: np.ndarray  # What `label` knows each item by.
    origin: np.ndarray  # Where the step after each item's last lies on its grid.
    periods: np.ndarray  # (items, 4): the steps in an hour, a day, a week and a year. Zeros without dates.
    static: np.ndarray  # (items, attributes): codes, equal for items that are alike in one. NaN if unknown.
    grids: Sequence[Any] = (None,)  # Each a `Grid`, or None where the items' steps have nothing in common.
    covariates: Arrays | None = None
    names: tuple[str, ...] = ()  # Of the covariates.
    known: tuple[str, ...] = ()  # Those whose future may be read.
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    season: int | None = None
    bounds: Bounds = None
    events: Any = None  # The holidays, as `timeloom.effects.Events`.
    effects: Effects = "usual"
    shares_fits: bool = False  # Whether a window may take the effects that were fitted a little before it.
    name: str = "the context"
    label: Callable[[int, int], str] = "context[{}][{}]".format  # What messages call a variate of an item.

    @classmethod
    def of(cls, targets: Arrays, **parts: Any) -> Self:
        """Each of `targets` as one item, whole."""
        stop = lengths_of(targets)
        start, undated = np.zeros_like(stop), np.broadcast_to(np.float32(0), (len(stop), 4))
        whole = {"grid": start, "number": np.arange(len(stop)), "origin": stop, "periods": undated}
        parts = whole | {"static": np.empty((len(stop), 0))} | parts
        return cls(targets, np.arange(len(stop)), start, stop, **parts)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, items: Any) -> Self:
        each = ("source", "start", "stop", "grid", "number", "origin", "periods", "static")
        return replace(self, **{name: getattr(self, name)[items] for name in each})

    @property
    def variates(self) -> int:
        return len(self.targets[0])

    @property
    def lengths(self) -> np.ndarray:
        return self.stop - self.start

    @property
    def ends(self) -> np.ndarray:
        """Equal for the items that end at one step of one grid."""
        return (self.origin - self.origin.min()) * len(self.grids) + self.grid

    @property
    def past(self) -> np.ndarray:
        """(items, variates, time), of a panel that `holding` made."""
        return np.asarray(self.targets)

    def windows(self, items: Any, steps: np.ndarray, longest: int | None = None) -> Self:
        """Each of `items` as it stood after so many `steps`, with the `longest` past that may be read."""
        whole = self[items]
        stop = whole.start + steps
        start = np.maximum(whole.start, stop - longest) if longest else whole.start
        return replace(whole, start=start, stop=stop, origin=whole.origin - whole.stop + stop)

    def recent(self, length: int, rows: np.ndarray | None = None) -> np.ndarray:
        """A copy of the last steps, (items, variates, length), with NaN before an item's start.

        With `rows`, each item gives only the one variate that it has there.
        """
        return self._cut(self.targets, length, 0, rows)

    def beside(self, length: int, horizon: int) -> np.ndarray:
        """The covariates, (items, covariates, length + horizon). A future that is not known is NaN."""
        if self.covariates is None:
            return np.empty((len(self), 0, length + horizon))
        values = self._cut(self.covariates, length, horizon)
        values[:, [name not in self.known for name in self.names], -horizon:] = np.nan
        return values

    def each_past(self) -> list[np.ndarray]:
        """A view of each item's whole past."""
        return [self.targets[source][:, start:stop] for source, start, stop in self._ranges()]

    def each_beside(self, horizon: int) -> list[np.ndarray]:
        """Each item's covariates over its whole past and the horizon. A future that is not known is NaN."""
        assert self.covariates is not None
        each = [self.covariates[source][:, start : stop + horizon] for source, start, stop in self._ranges()]
        if hidden := [row for row, name in enumerate(self.names) if name not in self.known]:
            each = [values.astype(float) for values in each]
            for values in each:
                values[hidden, -horizon:] = np.nan
        return each

    def local_stamps(self, item: int, horizon: int) -> np.ndarray:
        """What the clock read at each step of one item's past and horizon."""
        steps = self.origin[item] + np.arange(self.start[item] - self.stop[item], horizon)
        return self.grids[self.grid[item]].stamps(steps).tz_localize(None).to_numpy()

    def holding(self, past: Arrays, covariates: Arrays | None = None) -> Self:
        """These items with only such values, so that what is handed them can reach no future."""
        stop, items = lengths_of(past), np.arange(len(past))
        whole = replace(self, source=items, start=0 * stop, stop=stop, shares_fits=False)
        return replace(whole, targets=past, covariates=covariates)

    def _ranges(self) -> Iterator[tuple[int, int, int]]:
        return zip(self.source.tolist(), self.start.tolist(), self.stop.tolist(), strict=True)

    def _cut(self, arrays: Arrays, length: int, ahead: int, rows: np.ndarray | None = None) -> np.ndarray:
        count = len(arrays[0]) if rows is None else 1
        firsts = np.zeros_like(self.source) if rows is None else rows
        if isinstance(arrays, np.ndarray) and length <= _GATHERED_STEPS and arrays.size:
            steps = self.stop[:, None, None] + np.arange(-length, ahead)
            where = self.source[:, None, None], (firsts[:, None] + np.arange(count))[..., None], steps.clip(0)
            return np.where(steps >= self.start[:, None, None], arrays[where].astype(float), np.nan)
        values = np.full((len(self), count, length + ahead), np.nan)
        places = self.source, firsts, np.maximum(self.start, self.stop - length), self.stop + ahead
        for copy, (source, row, start, stop) in zip(values, np.transpose(places).tolist(), strict=True):
            copy[:, length + ahead - stop + start :] = arrays[source][row : row + count, start:stop]
        return values


def lengths_of(arrays: Arrays) -> np.ndarray:
    if isinstance(arrays, np.ndarray):
        return np.full(len(arrays), arrays.shape[-1])
    return np.array([array.shape[-1] for array in arrays])
