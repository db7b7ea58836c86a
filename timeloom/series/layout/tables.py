"""A table as series: wide or long with a time step a row, or with time along its header."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import compress, islice, takewhile

import numpy as np
import pandas as pd

from timeloom.errors import listed, quoted
from timeloom.series.axes.ids import (
    RowGroups,
    group_rows,
    is_named_as_id,
    row_ids,
    settle_ids,
    steps_in_order,
)
from timeloom.series.axes.parts import roles_in_name
from timeloom.series.axes.times import Times, holds_dates, is_row_counter
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.grid.positions import coarser_lines
from timeloom.series.layout.across import Across
from timeloom.series.layout.future import planned_columns, planned_rows, with_plan
from timeloom.series.layout.placement import covariate_rule, place_rows
from timeloom.series.options import Reading, counted, repeated_flag
from timeloom.series.table import UNNAMED, Column, Table, category_codes, find_column, first_rows, keep_rows
from timeloom.series.values.numbers import holds_numbers, mixes_words_and_codes, read_numbers, read_truths
from timeloom.series.values.placeholders import without_placeholders

_WORD = r"(?:^|.*[ _.-]|.*(?-i:(?<=[a-z])(?=[A-Z])))(?:{})(?: ?\(.*\))?"
_CODE = _WORD.format("id|code|cd|sku|zip|fips") + r"|key|.*_key"
_COUNTER = _WORD.format("no|nr|nbr|num|number|index|idx|row|record|obs|seq|line|n|#|rownames|order|invoice")
_COUNTER += r"\.?"
_SETTING = (
    r"\b(no|nr|nbr|number|station|stn|site|meter|account|lat|latitude|lon|long|lng|longitude|elev|elevation"
    r"|alt|altitude|duration|interval|unit|units?mult|mult|decimals|scale|version|status|flag|quality|coordinate"
    r"|offset|type|order)\b"
)
_TIME = r"date|stamp|epoch|unix|year|period|^time$"
# Each role's field of a date, and the length of its cycle.
_FIELDS = {"year": ("year", 100), "quarter": ("quarter", 4), "month": ("month", 12), "week": ("week", 52)}
_FIELDS |= {"day": ("day", 31), "day of year": ("dayofyear", 366), "weekday": ("weekday", 7)}
_FIELDS |= {"hour": ("hour", 24), "minute": ("minute", 60), "second": ("second", 60)}
_ROWS_EXAMINED = 20_000
Values = dict[str, np.ndarray]  # Columns as floats.


def series_from_columns(
    table: Table, times: Times | None, ids: list[Column], known: Collection[str] | None, reading: Reading
) -> SeriesSet:
    """`known` names the columns that a table of the future gives, and which are therefore not forecast.

    With no such table it is None, and the last rows may be the future.
    """
    options = reading.options
    targets = [find_column(table, name, "--target", reading).name for name in options.target]
    rows = len(next(iter(table.values())).cells)
    items = group_rows(ids, rows, reading)
    if items.columns and not options.id_column:
        reading.note(f"series are told apart by {listed(items.columns)}. --id-column chooses other columns.")
    if times is None:
        reading.note("no time column, so rows are taken as even steps, oldest first.")
        times = steps_in_order(items)
    elif not options.timestamp_column:
        reading.note(f"time is in {listed(times.columns)}.")
    reading.found |= {
        "layout": "long, with a series for each id" if ids else "wide, with a series in each column",
        "time": listed(times.columns) or "none, so rows are even steps",
    }
    axes = items.columns + times.columns
    if twice := [name for name in axes if name in targets or axes.count(name) > 1]:
        raise reading.error(f"column {quoted(twice[0])} can be only one of the target, an id and the time.")

    rest = [column for name, column in table.items() if name not in axes]
    counters = [column for column in rest if column.name not in targets and _is_saved_index(column, table)]
    if counters and len(rest) > len(counters):
        reading.skip(f"left out {listed([column.name for column in counters])} (row numbers).")
        rest = [column for column in rest if column not in counters]
    written, numbers, categories = _read_contents(rest, targets, reading)
    values = written | without_placeholders(numbers, items.codes, reading)
    unknown = {name: values[name] for name in numbers if name not in (known or ())}
    variates = targets or _measured(unknown, items, times, reading)
    if not variates:
        raise reading.error(
            f"no column of numbers is left to forecast among {listed(list(table))}. Name one with --target, "
            "or check --delimiter and --skip-rows."
        )
    if known is None and not targets and len(variates) > 1:
        planned = planned_columns(items, times, {name: written[name] for name in variates}, reading)
        variates = [name for name in variates if name not in planned]
    chosen = set(variates)
    covariates = [name for name in written if name not in chosen]
    if covariates and not targets:
        reading.note(f"kept as covariates, and not forecast: {listed(covariates)}.")
    if options.duplicates == "sum" and not ids:
        for name in [name for name in categories if is_named_as_id(table[name])][:1]:
            flag = repeated_flag("--id-column", [name])
            reading.note(f"rows are summed whatever their {quoted(name)}. For a series each, pass {flag}")

    others, plan = {column.name: column for column in rest}, None
    # A placeholder is a reading that failed, so only blank targets mark the future.
    ahead = planned_rows(items, times, written, variates, reading.horizon) if known is None else None
    if ahead is not None:
        given = [name for name in covariates if not np.isnan(values[name][ahead]).all()]
        reading.note(f"the last rows have no {listed(variates)}, so they give the future of {listed(given)}.")
        plan = items.take(ahead), times.take(ahead), {name: values[name][ahead] for name in given}
        items, times, others = items.take(~ahead), times.take(~ahead), keep_rows(others, ~ahead)
        values = {name: line[~ahead] for name, line in values.items()}
    beside = [(values[name], covariate_rule(name in categories, reading)) for name in covariates]
    series = place_rows(items, times, [values[name] for name in variates], beside, others, reading)
    if times.months is not None:
        series, variates = _without_empty(series, variates, reading)
    if len(variates) > 1 and (coarser := coarser_lines(series[0].values)):
        reading.warn(
            f"{listed([variates[at] for at in coarser])} has values less often than the other columns, "
            "and is forecast at their step. To keep its own, put it in a file of its own."
        )
    if unfinished := int(np.isnan([item.values[:, -1] for item in series]).all(1).sum()):
        end = "ends" if unfinished == 1 else "end"
        reading.warn(f"{unfinished:,} series {end} in rows with no values. Forecasts begin after those rows.")
    late = list(compress(variates, np.isnan(series[0].values[:, -2:]).all(axis=1)))
    if not targets and 0 < len(late) < len(variates):
        reading.note(f"the last rows have no {listed(late)}. If they are the future, name it with --target.")
    time_name = times.columns[0] if len(times.columns) == 1 else "timestamp"
    past = SeriesSet(
        series,
        tuple(variates),
        name=reading.name,
        id_columns=items.columns,
        timestamp_column=time_name,
        covariates=tuple(covariates),
        categories=categories,
    )
    return with_plan(past, *plan, reading) if plan else past


def _without_empty(
    series: list[Series], names: list[str], reading: Reading
) -> tuple[list[Series], list[str]]:
    """A column that is given only by year has nothing left once the months are chosen."""
    empty = np.all([np.isnan(item.values).all(axis=1) for item in series], axis=0)
    if left_out := list(compress(names, empty)):
        reading.warn(f"left out {listed(left_out)}, which has values only for other periods.")
    return [replace(item, values=item.values[~empty]) for item in series], list(compress(names, ~empty))


def _is_saved_index(column: Column, table: Table) -> bool:
    """pandas and R save their row numbers first and with no name, even after a filter or a join."""
    first, second = islice(table, 2) if len(table) > 1 else ("", "")
    alone_unnamed = column.name == first and UNNAMED.fullmatch(first) and not UNNAMED.fullmatch(second)
    return is_row_counter(column) or bool(alone_unnamed and all(map(str.isdigit, column.sample)))


def _read_contents(
    columns: list[Column], targets: list[str], reading: Reading
) -> tuple[Values, Values, dict[str, tuple[str, ...]]]:
    """Every column that is kept, those of them that hold numbers, and the categories of those with text."""
    numeric, others, categories = [], {}, {}
    left_out: dict[str, list[str]] = {"more dates": [], "no values": []}
    for column in columns:
        name = column.name
        is_covariate = bool(targets) and name not in targets
        if holds_numbers(column, reading) and not (is_covariate and mixes_words_and_codes(column)):
            numeric.append(column)
        elif (truths := read_truths(column)) is not None:
            others[name] = truths
        elif name in targets:
            numeric.append(column)  # Reading it names the first cell that is no number.
        elif holds_dates(column):
            left_out["more dates"].append(name)
        else:
            others[name], categories[name] = category_codes(column)

    numbers = read_numbers(numeric, reading, widen=False)
    empty_cells = {name: int(np.isnan(values).sum()) for name, values in numbers.items()}
    for name, count in empty_cells.items():
        if count == len(numbers[name]):
            if name in targets:
                raise reading.error(f"column {quoted(name)} holds no values. Choose another --target.")
            left_out["no values"].append(name)
            del numbers[name]
    if gappy := [name for name in numbers if empty_cells[name]]:
        missing = counted(sum(empty_cells[name] for name in gappy), "missing value")
        reading.note(f"{missing} in {listed(gappy)}.")
    for reason, names in left_out.items():
        if names:
            reading.skip(f"left out {listed(names)} ({reason}).")
    found = numbers | others
    return {c.name: found[c.name] for c in columns if c.name in found}, numbers, categories


def series_from_rows(table: Table, across: Across, reading: Reading) -> SeriesSet:
    """Each series runs from its first filled cell to its last."""
    rows = len(across.steps[0].cells)
    ids = _find_ids(table, across, reading)
    used = {column.name for column in (*ids, *across.steps)} | set(across.times.columns)
    if unused := [name for name in table if name not in used]:
        reading.skip(f"left out {listed(unused)}, being neither an id nor a time step.")
    if ids or across.row_times:
        items = group_rows(ids, rows, reading)
    else:
        items = RowGroups(np.arange(rows), [(row + 1,) for row in range(rows)], ("item_id",))

    variates, values = _read_cells(across, reading)
    row, step = np.nonzero(~np.isnan(values).all(axis=0))
    if not len(row):
        raise reading.error("it holds no numbers.")
    cell = row * values.shape[2] + step if across.row_times else step
    if (unreal := across.times.codes[cell] < 0).any():
        column = across.steps[step[np.argmax(unreal)]]
        faulty = np.arange(rows) == row[np.argmax(unreal)]
        raise reading.error(f"{column.cite(faulty)}, on a date that does not exist. Empty that cell.")
    times = across.times.take(cell)
    names = variates if len(variates) > 1 else reading.options.target[:1] or ("target",)
    cells = dict(zip(names, values[:, row, step], strict=True))
    lines = list(without_placeholders(cells, items.codes[row], reading).values())
    series = place_rows(items._replace(codes=items.codes[row]), times, lines, [], {}, reading)
    reading.note(f"{across.description}. If each column is a series, pass --layout wide.")
    sources = [listed(across.row_times.columns)] if across.row_times else []
    sources.append(f"the header, from {quoted(across.labels[0])} to {quoted(across.labels[-1])}")
    reading.found |= {"layout": across.description, "time": " and ".join(sources)}
    return SeriesSet(series, tuple(names), id_columns=items.columns)


def _find_ids(table: Table, across: Across, reading: Reading) -> list[Column]:
    rows = len(across.steps[0].cells)
    times = across.row_times or Times(np.zeros(rows, np.int32), pd.RangeIndex(1))
    ids = [find_column(table, name, "--id-column", reading) for name in reading.options.id_column]
    if not ids:
        before = takewhile(lambda column: column is not across.steps[0], table.values())
        ids = [column for column in before if column.name not in times.columns and column.sample]
        ids = row_ids(ids, times, reading) if across.row_times else ids
    return settle_ids(ids, times, reading)


def _read_cells(across: Across, reading: Reading) -> tuple[list[str], np.ndarray]:
    """The variates that have any value, and those values as (variates, rows, labels)."""
    variate, variates = pd.factorize(np.array(across.variates, object))
    label, labels = pd.factorize(np.array(across.labels, object))
    values = np.full((len(variates), len(across.steps[0].cells), len(labels)), np.nan)
    for at, column in enumerate(read_numbers(across.steps, reading).values()):
        values[variate[at], :, label[at]] = column
    if len(variates) > 1 and (filled := ~np.isnan(values).all(axis=(1, 2))).any():
        return variates[filled].tolist(), values[filled]
    return variates.tolist(), values


def _measured(values: Values, items: RowGroups, times: Times, reading: Reading) -> list[str]:
    """The columns worth forecasting. It takes both a name and the values to rule one out."""
    if len(values) < 2:
        return list(values)
    rows = np.arange(0, len(items.codes), max(len(items.codes) // _ROWS_EXAMINED, 1) | 1)
    firsts = first_rows(items.codes, len(items.keys))
    ruled_out: dict[str, list[str]] = {}
    doubtful: dict[str, list[str]] = {}
    for name, column in values.items():
        some = column[rows]
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower()
        if _restates_time(name, some, times.codes[rows], times):
            kind, is_named = "part of the time", True
        elif re.fullmatch(_CODE, name, re.I) and not (np.nan_to_num(some) % 1).any():
            kind, is_named = "a code", True
        elif len(column) > 2 * len(firsts) and (column == column[firsts][items.codes]).all():
            # What differs only between series is a static covariate.
            kind, is_named = "constant", bool(re.search(_SETTING, words) or np.ptp(some))
        elif _counts_rows(column, items):
            kind, is_named = "a row number", bool(re.fullmatch(_COUNTER, name, re.I) or roles_in_name(name))
        elif re.fullmatch(r"(order|invoice|receipt|ticket|transaction|customer) (no|nr|num|number) ?", words):
            kind, is_named = "a code", True
        elif any(sure for _, sure in roles_in_name(name)) and not (some % 1).any():
            kind, is_named = "named like part of a date", False
        else:
            continue
        if is_named or some.any():
            (ruled_out if is_named else doubtful).setdefault(kind, []).append(name)
    unmeasured = {name for names in ruled_out.values() for name in names}
    if len(unmeasured) == len(values):
        doubtful, ruled_out, unmeasured = ruled_out, {}, set()
    for kind, names in ruled_out.items():
        reading.note(f"not forecast, being {kind}: {listed(names)}. --target chooses what is.")
    for kind, names in doubtful.items():
        reading.note(f"forecast, although {kind}: {listed(names)}. --target chooses what is.")
    return [name for name in values if name not in unmeasured]


def _counts_rows(column: np.ndarray, items: RowGroups) -> bool:
    if len(column) < 5 or abs(column[1] - column[0]) != 1:
        return False
    return bool((np.diff(column) == column[1] - column[0])[np.diff(items.codes) == 0].mean() > 0.99)


def _restates_time(name: str, values: np.ndarray, codes: np.ndarray, times: Times) -> bool:
    roles = [role for role, _ in roles_in_name(name) if role in _FIELDS]
    if 1700 < values[0] < 2100 and len(set(codes)) > 5 and isinstance(times.distinct, pd.DatetimeIndex):
        stamps = times.distinct[codes]
        if (np.abs(values - stamps.year - stamps.dayofyear / 365) < 0.1).all():
            return True  # A decimal year, under any name.
    if not (roles or re.search(_TIME, name, re.I)) or np.isnan(values).any():
        return False
    if not isinstance(times.distinct, pd.DatetimeIndex):
        sure = any(sure for _, sure in roles_in_name(name))
        changes = np.diff(values)
        return sure and not (values % 1).any() and np.mean((changes == 0) | (changes == 1)) > 0.7
    stamps = times.distinct[codes]
    for role in roles:
        field, cycle = _FIELDS[role]
        own = (stamps.isocalendar().week if role == "week" else getattr(stamps, field)).to_numpy(float)
        # Counting from 0, fiscal years and other zones' hours all shift a field by a constant, or by two.
        shifts = np.sort(np.unique((values - own) % cycle, return_counts=True)[1])[::-1]
        is_shifted = len(set(own)) > 2 and shifts[:2].sum() > 0.9 * len(own) and np.ptp(values)
        if is_shifted or (values == own).all():
            return True
    order = np.argsort(codes, kind="stable")
    rises, later = np.diff(values[order]), np.diff(codes[order]) > 0
    in_step = (rises[later] > 0).all() and not rises[~later].any() and values.min() > 1500
    return bool(in_step and re.search(_TIME, name, re.I) and "per" not in name.split())
