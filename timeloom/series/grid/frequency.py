"""Work out the time step from the stamps, or take it from --frequency."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from timeloom.series.grid import calendars
from timeloom.series.grid.calendars import DAY, HOUR, MONDAY, SECOND, WEEK, Clock, Grid, Monthly, Weekly
from timeloom.series.options import Reading
from timeloom.series.values.dates import ZONES

_ROUND_STEPS = np.array(
    [size * 10**power for power in range(6) for size in (1, 2, 5)]
    + [size * unit for unit in (SECOND, 60 * SECOND) for size in (1, 2, 5, 10, 15, 20, 30)]
    + [size * HOUR for size in (1, 2, 3, 4, 6, 8, 12, 24, 48, 168, 336)]
)
_BUSINESS_DAYS = (0, 1, 2, 3, 4)
_IN_WORDS = {"yearly": "YS", "quarterly": "QS", "monthly": "MS", "weekly": "W", "daily": "D", "hourly": "h"}
_IN_WORDS |= {"half_hourly": "30min", "minutely": "min"}
# pandas is retiring these names, which users and stored data sets still have.
_RETIRED = {"H": "h", "T": "min", "MIN": "min", "S": "s", "L": "ms", "U": "us", "US": "us", "A": "YE"}
_RETIRED |= {"AS": "YS", "BA": "BYE", "BAS": "BYS"}
_RETIRED |= {end: f"{end}E" for end in ("M", "Q", "Y", "BM", "BQ", "BY")}


def infer_grid(stamps: pd.Index, earlier: np.ndarray, later: np.ndarray, reading: Reading) -> Grid:
    """The grid for the distinct `stamps`, of which `earlier[i]` and `later[i]` are neighbours in a series."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return _numbered_grid(stamps.to_numpy(), earlier, later)
    if not len(earlier):
        raise reading.error("no series has two dates, so the time step is unknown. Pass --frequency.")
    if zone := _zone_of_hours(stamps):
        grid = _dated_grid(calendars.converted(stamps, zone), earlier, later, reading)
        if grid.follows_local_time:
            reading.note(f"the hours move with summer time in {zone}, and so will the forecast's.")
            return replace(grid, zone=stamps.tz, wall_zone=zone)
    return _dated_grid(stamps, earlier, later, reading)


def _zone_of_hours(stamps: pd.DatetimeIndex) -> str | None:
    """A zone on whose clocks the rows keep the same hours all year, as a market's do when given in UTC."""
    if len(stamps) < 8 or (stamps.tz is not None and stamps.tz.utcoffset(None) is None):
        return None

    def times_of_day(moments: np.ndarray) -> np.ndarray:
        return np.bincount(moments % DAY // (60 * SECOND), minlength=1440)

    counts = times_of_day(stamps.tz_localize(None).asi8)
    used = np.flatnonzero(counts)
    is_steady = len(used) != 2 and counts[used].min() > 0.9 * counts.max()
    if is_steady or not (np.roll(counts, 60)[used] > 0).any():
        return None
    if len(used) * np.diff(used).min() >= 1440:  # Open round the clock.
        return None
    for zone in ZONES:
        moments = calendars.converted(stamps[-200_000:], zone).tz_localize(None).asi8
        slots = np.count_nonzero(times_of_day(moments))
        if slots < len(used) and len(moments) > 0.9 * slots * len(pd.unique(moments // DAY)):
            return zone
    return None


def _dated_grid(stamps: pd.DatetimeIndex, earlier: np.ndarray, later: np.ndarray, reading: Reading) -> Grid:
    local = stamps.tz_localize(None).asi8
    gaps = local[later] - local[earlier]
    if monthly := _monthly_calendar(local, gaps):
        ticks = monthly.ticks(local)
        return Grid(monthly, _usual_gap(ticks[later] - ticks[earlier]), zone=stamps.tz)
    step = _usual_gap(gaps, _ROUND_STEPS)
    if step % DAY:
        step = _usual_gap(stamps.asi8[later] - stamps.asi8[earlier], _ROUND_STEPS)
    slot, drifts = step, step < DAY and np.ptp(stamps.asi8 % step)
    if drifts and np.mean(local % step == most_common(local % step)) < 0.75:
        slot = int(np.gcd.reduce(np.append(np.diff(local), DAY)))  # Such as 8:00, 12:00 and 17:00 of a day.
    elif DAY < step < WEEK and (gaps % step).any():
        slot = DAY  # Such as Mondays and Thursdays.
    if weekly := _weekly_calendar(local, slot, reading.options.duplicates != "sum"):
        return Grid(weekly, zone=stamps.tz)
    return Grid(Clock(), step, zone=stamps.tz)


def most_common(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[np.argmax(counts)])


def _usual_gap(gaps: np.ndarray, round_steps: np.ndarray | None = None) -> int:
    """The step that explains the gaps, whether rows are missing or stamps are a little off."""
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 1
    divisor, commonest, median = int(np.gcd.reduce(gaps)), most_common(gaps), np.median(gaps)
    short = gaps[gaps < commonest]
    if 0 < len(short) <= min(4, len(gaps) / 4) and not short.sum() % commonest:
        return commonest  # A stray row or two have each cut a step in two.
    if np.mean(gaps == divisor) >= 0.1:
        return divisor
    if np.mean(gaps == commonest) >= 0.3 and (len(gaps) > 6 or divisor == commonest):
        return commonest
    if round_steps is None or divisor >= median / 10:
        return divisor
    return int(round_steps[np.argmin(np.abs(np.log(round_steps / median)))])


def _numbered_grid(numbers: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> Grid:
    gaps = numbers[later] - numbers[earlier]
    if numbers.dtype.kind == "i" or not len(gaps):
        return Grid(calendars.Numbers(), _usual_gap(gaps))
    # Fractions are saved rounded (1949.083), so the whole span gives the step better than any one gap.
    typical = np.mean(gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.25])
    span = numbers[-1] - numbers[0]
    return Grid(calendars.Numbers(float(span / max(round(span / typical), 1)), float(numbers[0])))


def _monthly_calendar(local: np.ndarray, gaps: np.ndarray) -> Monthly | None:
    if np.median(gaps) < 4 * DAY:
        return None
    _, day, is_last = calendars.month_and_day(local)
    time_of_day, usual_day = most_common(local % DAY), most_common(day)
    is_even = np.mean(gaps % most_common(gaps) == 0) > 0.9
    days = tuple(np.unique(np.where(is_last, day.max(), day)).tolist())
    if np.median(gaps) < 25 * DAY and 1 < len(days) <= 6 and len(local) > 2 * len(days) and not is_even:
        calendar = Monthly(days, time_of_day)  # The 1st, 11th and 21st, say.
        if len(local) > 0.7 * np.ptp(calendar.ticks(local)):
            return calendar
    if np.median(gaps) < 12 * DAY:
        return None
    exact = [Monthly((own,), time_of_day) for own in (31, usual_day, int(day.max()))]
    exact += [Monthly((end,), time_of_day, weekdays_only=True) for end in (1, 31)]
    if np.median(gaps) < 18 * DAY and len(local) > 4:
        exact = [Monthly(days, time_of_day) for days in ((1, 15), (1, 16), (15, 31))]
    for strays in (0, len(local) // 10):
        for calendar in exact:
            ticks = calendar.ticks(local)
            on = calendar.moments(ticks) // DAY == local // DAY
            if np.count_nonzero(~on) <= strays and np.isin(ticks[~on], ticks[on]).all():
                return calendar
    # Four weeks or thirty days are fixed steps. Otherwise these are months, on days that wander a little.
    months = np.median(gaps) / (30.44 * DAY)
    if is_even or months < 0.85 or abs(months - round(months)) > 0.15:
        return None
    return Monthly((31 if is_last.mean() > 0.4 else usual_day,), time_of_day)


def _weekly_calendar(local: np.ndarray, step: int, may_stray: bool) -> Weekly | None:
    """The days and hours that have rows, if the others have none, or a stray few, and come round often."""
    if DAY % step or step < 60 * SECOND:
        return None
    usual = np.ones(len(local), bool)
    if np.ptp(phases := local % step):
        usual = phases == most_common(phases)
        if not may_stray or usual.mean() < 0.95:
            return None
    if may_stray and len(local) < (local[-1] - local[0]) // step:
        day = (local - MONDAY) // DAY
        rare = _are_rare(local % DAY, day) | _are_rare(day % 7, day // 7)
        usual &= ~rare if np.count_nonzero(rare) <= max(2, 0.04 * len(local)) else True
    local = local[usual]
    days, times = np.unique((local - MONDAY) % WEEK // DAY), np.unique(local % DAY)
    span = local[-1] - local[0]
    skips_weekend = tuple(days) == _BUSINESS_DAYS and np.ptp((local - MONDAY) // WEEK) > 0
    if span < 3 * WEEK and not skips_weekend:
        days = np.arange(7)
    if span < 3 * DAY or len(days) * len(times) == WEEK // step:
        return None
    calendar = Weekly(tuple((days[:, None] * DAY + times).ravel().tolist()))
    gaps = np.diff(calendar.ticks(local))
    closures = gaps > 4 * len(calendar.slots)
    if 30 * np.count_nonzero(closures) < len(local):  # Such as each summer, and not the gaps of sparse rows.
        gaps = gaps[~closures]
    return calendar if len(local) >= 0.7 * (gaps.sum() + 1) else None


def _are_rare(slot: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Which rows are in a slot that few cycles have. One in a run of cycles is a season, or is new."""
    slots, which, counts = np.unique(slot, return_inverse=True, return_counts=True)
    rare = np.zeros(len(slots), bool)
    for at in np.flatnonzero((counts <= 0.2 * counts.max()) & (counts <= max(1, 0.15 * counts.max())))[:200]:
        cycles = np.unique(cycle[which == at])
        in_a_row = np.count_nonzero(np.diff(cycles) == 1)
        is_new = in_a_row and cycles[-2] >= cycle[-1] - 2
        rare[at] = not is_new and not (in_a_row > 1 and 2 * in_a_row >= len(cycles))
    return rare[which]


def named_grid(frequency: str, stamps: pd.Index, reading: Reading) -> Grid:
    """The grid for one of pandas' frequency names. Its phase is where periods start: midnight, January."""
    if not isinstance(stamps, pd.DatetimeIndex):
        if not frequency.isdigit() or not int(frequency):
            raise reading.error(
                "it has no dates for --frequency to apply to. To set the season, pass --season."
            )
        return Grid(calendars.Numbers(), int(frequency))
    unknown = f'--frequency "{frequency}" is unknown. Try 15min, h, D, B, W, MS, ME, QS or YS.'
    try:
        offset = to_offset(re.sub("[A-Za-z]+", _current_name, spelled_out(frequency) or frequency))
    except ValueError:
        raise reading.error(unknown) from None
    if offset.n < 1:
        raise reading.error(unknown)
    local = stamps.tz_localize(None).asi8
    times_of_day = np.unique(local % DAY)
    time_of_day = int(times_of_day[0]) if len(times_of_day) == 1 else 0
    if isinstance(offset, offsets.Tick | offsets.Day) and offset.nanos >= 1000:
        grid = Grid(Clock(), offset.nanos // 1000)
    elif isinstance(offset, offsets.Week):
        grid = Grid(Clock(), offset.n * WEEK, MONDAY + (offset.weekday or 0) * DAY * ("-" in frequency))
    elif offset.rule_code == "B":
        grid = Grid(Weekly(tuple(day * DAY + time_of_day for day in _BUSINESS_DAYS)), offset.n)
    elif (code := offset.rule_code.split("-")[0]).removeprefix("B") in ("MS", "ME", "QS", "QE", "YS", "YE"):
        months, at_end = offset.n * {"M": 1, "Q": 3, "Y": 12}[code[-2]], code[-1] == "E"
        calendar = Monthly((31 if at_end else 1,), time_of_day, weekdays_only=code[0] == "B")
        grid = Grid(calendar, months, (months - 1) * at_end)
    else:
        raise reading.error(unknown)
    return replace(grid, zone=stamps.tz)


def _current_name(unit: re.Match[str]) -> str:
    return unit[0] if unit[0] == "ms" else _RETIRED.get(unit[0].upper(), unit[0].upper())


def spelled_out(frequency: str) -> str | None:
    """pandas' name for a frequency in words, such as "hourly" or "10_minutes"."""
    if match := re.fullmatch(r"(\d+)_(second|minute|hour)s?", frequency):
        return match[1] + {"second": "s", "minute": "min", "hour": "h"}[match[2]]
    return _IN_WORDS.get(frequency.lower())


def grid_from(start: pd.DatetimeIndex, frequency: str, reading: Reading) -> tuple[Grid, int]:
    """The grid of this frequency that passes through the one date in `start`, and that date's position."""
    grid = named_grid(frequency, start, reading)
    if isinstance(grid.calendar, Monthly) and not grid.calendar.weekdays_only:
        day = 31 if start[0].is_month_end else start[0].day
        grid = replace(grid, calendar=replace(grid.calendar, days=(day,)))
    tick = int(grid.calendar.ticks(grid.moments(start))[0])
    tick += isinstance(grid.calendar, Weekly) and start[0].weekday() > 4  # A weekend starts on Monday.
    position, phase = divmod(tick, grid.step)
    return replace(grid, phase=phase), position
