"""Holidays and the user's own events: named days."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from timeloom.errors import TimeloomError, quoted, suggest

Days = tuple[np.ndarray, np.ndarray]  # datetime64[D], and the name of each.


@dataclass(frozen=True, eq=False)
class Events:
    """Named days. `in_years(first, last)` gives at least those of these years."""

    in_years: Callable[[int, int], Days]

    @classmethod
    def of_region(cls, code: str) -> Self:
        """The public holidays of a country or a subdivision, such as "US" or "DE-BY"."""
        country, _, subdivision = code.strip().partition("-")
        region = _Region(country.upper(), subdivision)
        region.calendar([])
        return cls(region)

    @classmethod
    def of_dates(cls, dates: Any, names: Iterable[object] | None = None) -> Self:
        """Days with one name share an effect."""
        try:
            days = np.asarray(dates, "datetime64[D]").ravel()
        except (TypeError, ValueError) as error:
            raise TimeloomError(f"The holidays must be dates such as 2024-12-25 ({error}).") from None
        labels = np.array(["event"] * len(days) if names is None else [str(name) for name in names], str)
        if len(labels) != len(days):
            raise TimeloomError(f"The holidays have {len(days)} dates and {len(labels)} names.")
        if np.isnat(days).any():
            raise TimeloomError(f"Holiday {np.isnat(days).argmax() + 1} has no date. Give it one.")
        return cls(_Listed(days, labels))

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """The code of the event in each step, counted from 1, or 0. A step lasts until the next begins."""
        days = stamps.astype("datetime64[D]")
        first, last = (days[[0, -1]].astype("datetime64[Y]").astype(int) + 1970).tolist()
        dates, names = self.in_years(first, last + 1)
        if not len(dates):
            return np.zeros(len(days))
        order = np.lexsort((names, dates))
        dates, codes = dates[order], np.unique(names, return_inverse=True)[1][order] + 1.0
        lengths = np.diff(days).astype(int)
        # A weekend that the grid skips is no part of Friday.
        span = np.append(lengths, lengths[-1]) if len(lengths) and lengths.min() > 1 else 1
        following = np.minimum(np.searchsorted(dates, days), len(dates) - 1)
        return np.where((dates[following] >= days) & (dates[following] < days + span), codes[following], 0.0)


@dataclass(frozen=True, eq=False)
class _Listed:
    days: np.ndarray
    names: np.ndarray

    def __call__(self, first: int, last: int) -> Days:
        return self.days, self.names


@dataclass(frozen=True)
class _Region:
    country: str
    subdivision: str

    def __call__(self, first: int, last: int) -> Days:
        return _holidays_of(self, max(first, 1), min(last, 9998))

    def calendar(self, years: Iterable[int]) -> Any:
        import holidays

        regions = holidays.list_supported_countries()
        if self.country not in regions:
            raise TimeloomError(
                f'holidays: {quoted(self.country)} is not a country code such as "US" or "DE-BY". '
                + suggest(self.country, regions)
            )
        known = {name.upper(): name for name in regions[self.country]}
        if self.subdivision and self.subdivision.upper() not in known:
            advice = suggest(self.subdivision.upper(), known) if known else "Give the country alone."
            raise TimeloomError(
                f"holidays: {self.country} has no subdivision {quoted(self.subdivision)}. {advice}"
            )
        subdivision = known.get(self.subdivision.upper())
        return holidays.country_holidays(self.country, subdiv=subdivision, years=years)


@cache
def _holidays_of(region: _Region, first: int, last: int) -> Days:
    found = region.calendar(range(first, last + 1))
    return np.array(list(found), "datetime64[D]"), np.array(list(found.values()), str)
