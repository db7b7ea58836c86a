"""From the second edition on: series with a time step each, and the seasons and habits that go with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pretrain.synthetic import domains, families, processes
from pretrain.synthetic.activity import activity
from pretrain.synthetic.processes import coin, log_uniform, normal, some_rows, standardize, uniform
from pretrain.synthetic.seasons import random_period, season_of
from timeloom.periods import DAY, HOUR, WEEK, YEAR, calendar_periods

SHORT, MEDIUM = 256, 1500
Family = Callable[..., np.ndarray]


@dataclass(frozen=True)
class TimeStep:
    frequency: str
    shares: tuple[float, float, float]  # Among short, medium and long series.


STEPS = (
    TimeStep("YS", (9, 0, 0)),
    TimeStep("QS", (12, 0.5, 0)),
    TimeStep("MS", (34, 7, 0.5)),
    TimeStep("W", (18, 12, 1)),
    TimeStep("D", (12, 24, 20)),
    TimeStep("B", (2, 3, 2)),
    TimeStep("3h", (0.5, 1, 1)),
    TimeStep("h", (8, 30, 34)),
    TimeStep("30min", (1, 5, 7)),
    TimeStep("15min", (1, 5, 9)),
    TimeStep("10min", (0.5, 3, 6)),
    TimeStep("5min", (0.5, 5, 10)),
    TimeStep("min", (1, 3, 7)),
    TimeStep("10s", (0.5, 1.5, 2.5)),
)
# How often each family is drawn, for steps of a week or more, of a day, and of less.
FAMILY_SHARES: dict[Family, tuple[int, int, int]] = {
    families.operational: (12, 28, 44),
    families.economic: (46, 15, 4),
    families.smooth: (3, 4, 4),
    families.switching: (1, 2, 3),
    domains.sales: (16, 17, 3),
    domains.arrivals: (8, 12, 13),
    domains.outbreaks: (6, 2, 1),
    domains.bursts: (4, 13, 9),
    domains.shifts: (0, 1, 10),
    domains.clean: (4, 6, 9),
}
THIRD_EDITION_SHARES: dict[Family, tuple[int, int, int]] = FAMILY_SHARES | {
    domains.compounding: (15, 11, 4),
    domains.drifting: (12, 8, 5),
    domains.walking: (3, 7, 7),
    domains.intermittent: (7, 5, 1),
    domains.resonant: (4, 3, 5),
    activity: (18, 75, 22),
}


def generate_with_periods(
    rng: Generator, count: int, length: int, edition: int = 2, together: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """`count` series of `length` points, NaN in their gaps, and the `calendar_periods` of each.

    Each run of `together` series has one time step.
    """
    drawn = max(length, 16)
    shares = np.array([step.shares[(length > SHORT) + (length > MEDIUM)] for step in STEPS])
    picks = rng.choice(len(STEPS), count // together, p=shares / shares.sum()).repeat(together)
    periods = np.stack([calendar_periods(step.frequency) for step in STEPS])[picks]
    season, cycle = np.empty((count, drawn), np.float32), np.empty((count, 1), np.float32)
    for pick in np.unique(picks):
        rows = np.flatnonzero(picks == pick)
        season[rows], cycle[rows] = _calendar_season(rng, len(rows), drawn, periods[rows[0]])
    # Some cycles are a machine's or nature's, whatever the time stamps say.
    for rows in np.array_split(some_rows(rng, count, 0.08), 6):
        cycle[rows] = period = random_period(rng, 2 * drawn)
        season[rows] = season_of(rng, len(rows), drawn, period, 0)

    family_shares = THIRD_EDITION_SHARES if edition > 2 else FAMILY_SHARES
    odds = np.array(list(family_shares.values())).T[
        (periods[:, DAY] >= 1).astype(int) + (periods[:, DAY] > 1)
    ]
    kinds = (odds.cumsum(1) < rng.random((count, 1)) * odds.sum(1, keepdims=True)).sum(1)
    values = np.empty_like(season)
    for kind, family in enumerate(family_shares):
        if len(rows := np.flatnonzero(kinds == kind)):
            values[rows] = _draw_family(rng, family, season[rows], cycle[rows], periods[rows])
    if edition > 2:  # Runs of missing rows, so that some origins come right after one.
        processes.add_gaps(rng, values, 0.08, memory=(4, 48), above=(0.4, 1.2))
        # Else every origin would have seen a whole number of patches.
        values[np.arange(drawn) < coin(rng, count, 0.6) * uniform(rng, count, 0, min(28, drawn / 4))] = np.nan
    return values[:, :length], periods


def _draw_family(
    rng: Generator, family: Family, season: np.ndarray, cycle: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    if family is activity:  # It makes its own seasons.
        return domains.add_faults(rng, activity(rng, season.shape[1], periods))
    if family.__module__ == domains.__name__:
        return domains.add_faults(rng, family(rng, season, cycle))
    seasonal = (season,) if family in (families.operational, families.economic) else ()
    values = family(rng, *season.shape, *seasonal)
    return families.observe(rng, standardize(values.astype(np.float32)))


def _calendar_season(
    rng: Generator, count: int, length: int, periods: np.ndarray
) -> tuple[np.ndarray, float]:
    """Seasons (count, length) of about unit deviation, and the length of the main cycle."""
    hour, day, week, year = (round(float(periods[unit]), 2) for unit in (HOUR, DAY, WEEK, YEAR))
    if day > 1:
        season = season_of(rng, count, length, day, 7) if day < 2 * length else np.zeros((count, length), "f")
        if hour >= 4:
            rows = some_rows(rng, count, 0.25 if day < 2 * length else 0.6)
            season[rows] += log_uniform(rng, len(rows), 0.05, 1) * season_of(rng, len(rows), length, hour, 0)
        return season, day if day < length else hour
    if year < 2:
        return np.zeros((count, length), np.float32), rng.uniform(3, 12)
    season = season_of(rng, count, length, year, 0)
    if year > 50:
        season = season * coin(rng, count, 0.8) * log_uniform(rng, count, 0.2, 1.5) + _holidays(
            rng, count, length, year
        )
    if week > 1:
        weekly = coin(rng, count, 0.75) * season_of(rng, count, length, week, 0)
        season = weekly + coin(rng, count, 0.7) * log_uniform(rng, count, 0.15, 2) * season
    return standardize(season), year if week < 1 else week


def _holidays(rng: Generator, count: int, length: int, year: float) -> np.ndarray:
    """Peaks and dips that come back each year, on one date or near it, often with a run-up."""
    total = np.zeros((count, length), np.float32)
    years = np.arange(length // year + 2)
    for chance in (0.3, 0.2, 0.1, 0.1):
        rows = some_rows(rng, count, chance)
        wobble = coin(rng, len(rows), 0.3) * uniform(rng, len(rows), 0, year / 30)
        dates = (years - 1 + uniform(rng, len(rows), 0, 1)) * year + wobble * normal(
            rng, len(rows), len(years)
        )
        dates = np.sort(dates.round()).astype(np.float32)
        time = np.arange(length, dtype=np.float32)
        coming = (
            np.stack([each.searchsorted(time) for each in dates]) if len(rows) else np.empty((0, length), int)
        )
        coming = coming.clip(max=len(years) - 1)
        heights = np.exp(0.2 * normal(rng, len(rows), len(years)))
        wait = np.abs(np.take_along_axis(dates, coming, 1) - time)
        peak = np.exp(-(wait / log_uniform(rng, len(rows), 0.2, year / 15)).clip(max=20))
        size = log_uniform(rng, len(rows), 1, 8) * np.where(coin(rng, len(rows), 0.65), 1, -0.6)
        total[rows] += size * peak * np.take_along_axis(heights, coming, 1)
    return total
