"""Training windows as a forecast shows them: with the effects fitted on their past, and taken out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from modeling.base import ForecastModel
from timeloom.effects import Adjusted, remove_effects
from timeloom.errors import collect_warnings
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exogenous import readable, scope_of
from timeloom.forecasters.method import Request
from timeloom.forecasters.running import run_method
from timeloom.training.windows import WindowSet

PEERS = 8  # Items that share evidence of their known covariates. In a forecast all do, which costs too much.
FURTHEST = 1e3  # How many times its window's largest value a remainder may be.
HALVINGS = 52

Cohort = tuple[tuple[int, int], ...]  # The item and the origin of each window that is fitted with the others.


class Remainder(NamedTuple):
    values: np.ndarray  # (variates, the past that the model is shown + horizon)
    in_sample: np.ndarray  # (variates,): whether an effect was fitted to the past, and taken out.


@dataclass
class RemainderCache:
    """The cohorts that runs on one file have fitted, until it is full. None stands for no effect."""

    room: float  # In bytes.
    found: dict[Cohort, list[Remainder | None]] = field(default_factory=dict)

    def keep(self, cohort: Cohort, remainders: list[Remainder | None]) -> None:
        self.room -= sum(each.values.nbytes for each in remainders if each)
        if self.room > 0:
            self.found[cohort] = remainders


class RemainderWindows(WindowSet):
    """A window's future is what the network would have to forecast, for the effects to make it the truth.

    `model` is the one that training starts from. It says which effects it gets, and carries leaders on.
    `cohorts` has a number for each window, which is equal for those that are fitted together.
    """

    def __init__(self, windows: WindowSet, model: ForecastModel, cache: RemainderCache) -> None:
        super().__init__(windows.timeline, windows.origins, windows.context, windows.horizon, windows.scored)
        self._method, self._cache, panel = Checkpoint(model), cache, self.timeline.panel
        items, origins = self.locate(np.arange(len(self)))
        times = (panel.origin - panel.lengths)[items] + origins
        blocks = items // PEERS if panel.known else items
        self.cohorts = np.unique(times * len(panel) + blocks, return_inverse=True)[1]

    def take(self, numbers: np.ndarray, variates: np.ndarray | None = None) -> dict[str, Tensor]:
        """With `in_sample` (windows, variates), true where a fit has seen the past that training scores."""
        past, future = super().take(numbers, variates).values()
        rows, timeline = slice(None) if variates is None else variates, self.timeline
        in_sample = np.zeros(past.shape[:2], bool)
        for place, (item, remainder) in enumerate(self._remainders(numbers)):
            if remainder is None:
                continue
            values = remainder.values[:, -self.context - self.horizon :]
            if timeline.is_standardized:
                values = (values - timeline.mean[item]) / timeline.scale[item]
            before, ahead = torch.from_numpy(values[rows]).to(past).tensor_split([-self.horizon], -1)
            past[place] = torch.nan
            past[place, :, -before.shape[-1] :] = before
            future[place] = ahead.where(future[place].isfinite(), torch.nan)
            in_sample[place] = remainder.in_sample[rows]
        return {"past_values": past, "future_values": future, "in_sample": torch.from_numpy(in_sample)}

    def _remainders(self, numbers: np.ndarray) -> list[tuple[int, Remainder | None]]:
        """Each window's item and remainder. Neither depends on the other `numbers`."""
        members = (np.flatnonzero(self.cohorts == each) for each in np.unique(self.cohorts[numbers]))
        cohorts = list(map(self._places, members))
        found = {cohort: self._cache.found.get(cohort, []) for cohort in cohorts}
        if new := [cohort for cohort in cohorts if not found[cohort]]:
            with collect_warnings():  # Validation has given them.
                fitted = iter(self._fit(new))
            for cohort in new:
                found[cohort] = [next(fitted) for _ in cohort]
                self._cache.keep(cohort, found[cohort])
        by_place = {place: each for key in cohorts for place, each in zip(key, found[key], strict=True)}
        return [(place[0], by_place[place]) for place in self._places(numbers)]

    def _places(self, numbers: np.ndarray) -> Cohort:
        return tuple(zip(*(each.tolist() for each in self.locate(numbers)), strict=True))

    def _fit(self, cohorts: list[Cohort]) -> list[Remainder | None]:
        timeline, method = self.timeline, self._method
        items, origins = np.concatenate(cohorts).T
        futures = timeline.panel.windows(items, origins + self.horizon).recent(self.horizon)
        panel = timeline.seen_at(items, origins)
        # On a grid of its own, a cohort shares nothing with another that the batch happens to hold.
        places = np.repeat(np.arange(len(cohorts)), list(map(len, cohorts)))
        grids = [*panel.grids] * len(cohorts)
        panel = replace(panel, grid=panel.grid + len(panel.grids) * places, grids=grids)
        request = Request(self.horizon, season=panel.season)
        panel = readable(method, panel, request)
        run = partial(run_method, method, request=request, context_length=method.context_length)
        found: list[Remainder | None] = [None] * len(panel)
        for adjusted in remove_effects(run, panel, request, scope_of(method, panel)):
            own = _with_futures(adjusted, panel[adjusted.items].each_past(), futures[adjusted.items])
            for place, remainder in zip(adjusted.items.tolist(), own, strict=True):
                found[place] = remainder
        return found


def _with_futures(adjusted: Adjusted, pasts: list[np.ndarray], futures: np.ndarray) -> list[Remainder | None]:
    def restored(point: np.ndarray) -> np.ndarray:
        return adjusted.restore((point, np.empty((*point.shape, 0)))).point

    shown = adjusted.remainder.each_past()
    sizes = [np.abs(np.hstack(each)) for each in zip(shown, futures, strict=True)]
    largest = np.stack([size.max(-1, keepdims=True, where=np.isfinite(size), initial=0) for size in sizes])
    found: list[Remainder | None] = []
    aheads = _inverted(restored, futures, FURTHEST * np.where(largest > 0, largest, 1))
    for past, rest, future, ahead in zip(pasts, shown, futures, aheads, strict=True):
        in_sample = ~np.isclose(rest, past[:, -rest.shape[-1] :], 0, 0, equal_nan=True).all(-1)
        is_plain = not in_sample.any() and np.array_equal(ahead, future, equal_nan=True)
        found.append(None if is_plain else Remainder(np.hstack([rest, ahead]), in_sample))
    return found


def _inverted(
    rising: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """What `rising` turns into `wanted`, by bisection. NaN where any value would, or none: a closed day."""
    middle, step = np.zeros_like(wanted), bounds / 2
    is_free = (rising(middle - bounds) < wanted) & (wanted < rising(middle + bounds))
    is_kept = rising(np.nan_to_num(wanted)) == wanted  # Exact zeros stay exact.
    for _ in range(0 if is_kept[is_free].all() else HALVINGS):
        middle, step = middle + np.where(rising(middle) < wanted, step, -step), step / 2
    is_met = np.abs(rising(middle) - wanted) <= 1e4 * step
    return np.where(is_free & (is_kept | is_met), np.where(is_kept, wanted, middle), np.nan)
