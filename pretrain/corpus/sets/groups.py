"""Find the series that go with one: its item's other variates and covariates, and the set's other items."""

import numpy as np

from pretrain.corpus.sets.panels import Role, SetPart

TRIES = 4  # For each other item that is wanted. Items of one set need not have lived at the same time.


class Companions:
    """Series are numbered through `parts` in turn."""

    def __init__(self, parts: list[SetPart]) -> None:
        numbers: dict[tuple[str, bytes, bool], int] = {}
        panels = [numbers.setdefault((p.name, p.periods.tobytes(), p.averaged), len(numbers)) for p in parts]
        self.roles, self._firsts, self._lengths, rows = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("roles", "firsts", "lengths", "rows")
        )
        self._panels = np.repeat(panels, [len(part.rows) for part in parts])
        self._items = self._panels * (rows.max() + 1) + rows
        self._by_item = np.argsort(self._items, kind="stable")
        self._sorted_items = self._items[self._by_item]
        self._targets = self._by_item[self.roles[self._by_item] == Role.TARGET]
        self._panel_bounds = np.searchsorted(self._panels[self._targets], np.arange(len(numbers) + 1))

    def have_known(self) -> np.ndarray:
        """Whether each series' item has a covariate that is known ahead."""
        return np.isin(self._items, self._items[self.roles == Role.KNOWN])

    def of(
        self, rng: np.random.Generator, series: int, origin: int, wanted: int
    ) -> tuple[list[int], list[int]]:
        """Up to `wanted` other targets that were alive at step `origin` of `series`, and its covariates."""
        start, stop = self._sorted_items.searchsorted([self._items[series], self._items[series] + 1])
        own = rng.permutation(self._by_item[start:stop])
        low, high = self._panel_bounds[self._panels[series] :][:2]
        found = np.concatenate([own, self._targets[rng.integers(low, high, TRIES * wanted)]])
        steps = origin + self._firsts[series] - self._firsts[found]
        # Series that were averaged over other bins would tell each other a part of the next step.
        is_alive = (steps > 1) & (steps < self._lengths[found]) & (np.abs(steps - steps.round()) < 1e-3)
        alive = [each for each in dict.fromkeys(found[is_alive].tolist()) if each != series]
        targets = [each for each in alive if self.roles[each] == Role.TARGET]
        return targets[:wanted], [each for each in alive if self.roles[each] != Role.TARGET]

    def shifts(self, series: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What to add to a step of each of `series` to get the same time in each of `others`."""
        return (self._firsts[series] - self._firsts[others]).round().astype(np.int64)
