"""Put rows on the grid: sort them, leave gaps where they are missing, and merge those that coincide."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series import limits
from timeloom.series.axes.ids import Items
from timeloom.series.axes.times import Times
from timeloom.series.grid.calendars import Grid, Monthly
from timeloom.series.grid.frequency import infer_grid, most_common, named_grid
from timeloom.series.options import Reading, counted

_GAPS_EXAMINED = 500_000
_MERGE = "--duplicates mean, sum, first or last"


@dataclass(frozen=True)
class Placement:
    """Where each row goes on one long axis that holds every item, end to end."""

    order: np.ndarray | slice  # Sorts the rows by item, then by time.
    slots: np.ndarray  # Each sorted row's place on the axis.
    bounds: np.ndarray  # Item i lies from bounds[i] to bounds[i + 1].
    grids: list[Grid]
    starts: list[int]
    has_collisions: bool

    def spread(self, columns: list[np.ndarray], rules: list[str]) -> list[np.ndarray]:
        """A (columns, time) array for each item. Each column merges coinciding rows by its rule."""
        axis = np.full((len(columns), self.bounds[-1]), np.nan)
        for line, column, rule in zip(axis, columns, rules, strict=True):
            if self.has_collisions:
                groups = pd.Series(column[self.order]).groupby(self.slots)
                merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
                line[merged.index] = merged
            else:
                line[self.slots] = column[self.order]
        return np.split(axis, self.bounds[1:-1], axis=1)


def place_rows(items: Items, times: Times, width: int, reading: Reading) -> Placement:
    """Find the grid, and refuse one that `width` columns would make too large before filling it."""
    order = _sort(items.codes, times, reading)
    item, time = items.codes[order], times.codes[order]
    same_item = item[1:] == item[:-1]
    repeated = same_item & (time[1:] == time[:-1])
    if repeated.any() and not reading.options.duplicates:
        raise _repeats_error(repeated, item, time, items, times, reading)

    if frequency := reading.options.frequency:
        grid = named_grid(frequency, times.distinct, reading)
    else:
        pairs = np.flatnonzero(same_item & ~repeated)
        if len(pairs) > _GAPS_EXAMINED:
            pairs = np.random.default_rng(0).choice(pairs, _GAPS_EXAMINED)
        grid = infer_grid(times.distinct, time[pairs], time[pairs + 1], reading)
        _refuse_stray_date(grid, times, reading)
    firsts = np.flatnonzero(np.append(True, ~same_item))
    positions, phases = _positions(grid, times, item, time, firsts, reading)

    starts = positions[firsts]
    lengths = positions[np.append(firsts[1:], len(item)) - 1] - starts + 1
    _check_size(lengths, len(item), width, grid, times, reading)
    bounds = np.append(0, np.cumsum(lengths))
    positions += (bounds[:-1] - starts)[item]
    merged = int(np.count_nonzero(positions[1:] == positions[:-1]))
    if merged:
        if frequency and not reading.options.duplicates:
            raise reading.error(f"several rows fall in one step of {grid}. Merge them with {_MERGE}.")
        rule = reading.options.duplicates or "mean"
        reading.note(f"merged {counted(merged, 'row')} with others on the same step, taking the {rule}.")
    if absent := int(bounds[-1]) - len(item) + merged:
        reading.note(f"no row for {counted(absent, 'step')} of {bounds[-1]:,}: read as missing, not as zero.")
    grids = {phase: replace(grid, phase=phase) for phase in set(phases.tolist())}
    return Placement(
        order, positions, bounds, [grids[p] for p in phases.tolist()], starts.tolist(), merged > 0
    )


def _sort(item: np.ndarray, times: Times, reading: Reading) -> np.ndarray | slice:
    def in_order(keys: np.ndarray) -> bool:
        return bool((keys[1:] >= keys[:-1]).all())

    keys = item.astype(np.int64) * len(times.distinct) + times.codes
    if in_order(keys):
        return slice(None)
    # Small integers sort in linear time, which two stable passes make use of.
    small_item = item.astype(np.min_scalar_type(item.max()))
    order = np.argsort(small_item, kind="stable")
    if in_order(keys[order]):
        return order
    reading.note("rows are not oldest first, and were sorted by time.")
    order = np.argsort(times.codes.astype(np.min_scalar_type(len(times.distinct))), kind="stable")
    return order[np.argsort(small_item[order], kind="stable")]


def _positions(
    grid: Grid, times: Times, item: np.ndarray, time: np.ndarray, firsts: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position on its item's grid, and each item's phase: weeks may end on different days."""
    moments = grid.moments(times.distinct)
    ticks = grid.calendar.ticks(moments)
    whole, remainders = np.divmod(ticks, grid.step)
    if not np.ptp(remainders):
        positions, phases = whole[time], np.full(len(firsts), remainders[0])
        moved = np.zeros(len(time), bool)
    else:
        own = remainders[time]
        steady = np.minimum.reduceat(own, firsts) == np.maximum.reduceat(own, firsts)
        usual: int | np.ndarray
        if reading.options.frequency:
            # A row belongs to the period that holds it, which bears the name of its start or of its end.
            at_end = isinstance(grid.calendar, Monthly) and grid.calendar.days == (31,)
            usual, slack = grid.phase % grid.step, (grid.step - 1) * at_end
        else:
            usual, slack = most_common(own), grid.step // 2
            if np.mean(own == usual) < 0.5:
                # A logger that is early or late by a moment keeps round times. One that drifts goes on
                # from its last row.
                punctual = np.mean(np.minimum(own, grid.step - own) < grid.step / 20) > 0.5
                usual = 0 if punctual else own[np.append(firsts[1:], len(own)) - 1]
        phases = np.where(steady, own[firsts], usual)
        positions = (ticks[time] - phases[item] + slack) // grid.step
        moved = own != phases[item]
    if moments.dtype.kind == "i":
        moved |= (grid.calendar.moments(ticks) != moments)[time]
    if moved.any() and not reading.options.frequency:
        reading.warn(
            f"stamps are uneven: {counted(int(moved.sum()), 'row')} moved to the nearest step of {grid}, "
            f"first {times.distinct[time[np.argmax(moved)]]}. To choose the step, pass --frequency."
        )
    return positions, phases


def _repeats_error(
    repeated: np.ndarray, item: np.ndarray, time: np.ndarray, items: Items, times: Times, reading: Reading
) -> Exception:
    at = int(np.argmax(repeated))
    stamp = times.distinct[time[at]]
    where = f" in series {quoted('/'.join(map(str, items.keys[item[at]])))}" if items.columns else ""
    advice = "If they belong to different series, name the columns that tell them apart with --id-column."
    naive = isinstance(stamp, pd.Timestamp) and stamp.tz is None
    if naive and stamp.month in (4, 10, 11) and stamp.weekday() == 6 and 1 <= stamp.hour <= 3:
        advice = "If clocks went back that night, pass the zone instead, as in --timezone Europe/Madrid."
    elif not isinstance(stamp, pd.Timestamp):
        advice += f" If {listed(times.columns)} is not the time, pass --timestamp-column none."
    return reading.error(
        f"time stamps are repeated in {counted(int(repeated.sum()), 'row')}, first {stamp}{where}. "
        f"Merge such rows with {_MERGE}. {advice}"
    )


def _refuse_stray_date(grid: Grid, times: Times, reading: Reading) -> None:
    """One mistyped year would put the forecast after it, with nothing but a gap for context."""
    count = len(times.distinct)
    if count < 3:
        return
    gaps = np.diff(grid.calendar.ticks(grid.moments(times.distinct)).astype(float)) / grid.step
    at = int(np.argmax(gaps))
    gap, rest = gaps[at], gaps.sum() - gaps[at]
    before, after = at + 1, count - at - 1
    if gap > 50 and gap > rest * (1 if min(before, after) <= 2 and count > 10 else 100):
        stray, nearest = times.distinct[[at, at + 1] if before < after else [at + 1, at]]
        raise reading.error(
            f"the time {stray} in column {quoted(times.columns[0])} lies {gap:,.0f} steps of {grid} from the "
            f"rest ({nearest}). Correct or delete that row, or pass --frequency if it is right."
        )


def _check_size(
    lengths: np.ndarray, rows: int, width: int, grid: Grid, times: Times, reading: Reading
) -> None:
    steps = lengths.sum(dtype=float)
    if steps * width > limits.MAX_VALUES:
        limit = f"{limits.MAX_VALUES:,} values"
    elif steps > max(limits.MAX_STEPS_PER_ROW * rows, 1_000_000):
        limit = f"{limits.MAX_STEPS_PER_ROW} steps for each row"
    else:
        return
    raise reading.error(
        f"a step of {grid} from {times.distinct[0]} to {times.distinct[-1]} makes {steps:,.0f} steps, "
        f"past the limit of {limit}. Correct any stray date, pass a longer --frequency, or divide the file."
    )
