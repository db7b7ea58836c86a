"""Which of a file's items are forecast, what they have in common, and the totals that they make."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from timeloom.errors import TimeloomError, listed, quoted, suggest, warn
from timeloom.forecasters.columns import Columns
from timeloom.totals.hierarchy import ALL, Hierarchy

if TYPE_CHECKING:
    from timeloom.series import SeriesSet
    from timeloom.series.containers import Series

_BINS = 12  # Of a static covariate that is a number.


def current_items(series: "SeriesSet", keep_ended: bool, are_summed: bool) -> "SeriesSet":
    """`series` without the items that ended, and with those that only came late brought up to the present.

    A file has a present if its last step is where its items mostly end. Unrelated series have none.
    """
    ends = np.array([item.start + item.length for item in series.items])
    if len(set({id(item.grid): item.grid for item in series.items}.values())) > 1:
        if are_summed:
            raise TimeloomError(
                f"{series.name}: the items' steps differ, so they have no total. Set --frequency."
            )
        return series
    if not (gaps := ends.max() - ends).any():
        return series
    others, current = Counter(gaps[gaps > 0].tolist()), int((gaps == 0).sum())
    has_present = series.panel(0).grids[0] is not None and current >= min(
        len(ends) / 2, 2 * max(others.values())
    )
    if are_summed and not has_present:
        latest = series.items[ends.argmax()]
        raise TimeloomError(
            f"{series.name}: totals need items that end together, and only {current:,} of {len(ends):,} "
            f"reach {latest.timestamps[-1]}, as {quoted(latest.id)} does. Cut the rows to one last step."
        )
    has_plan = any(item.future_covariates is not None for item in series.items)
    items, ended = [], []
    for item, gap in zip(series.items, gaps.tolist(), strict=True):
        is_unplanned = has_plan and item.future_covariates is None
        if not gap or not (are_summed or is_unplanned or (has_present and not keep_ended)):
            items.append(item)
        elif is_unplanned or gap > _usual_silence(item):
            ended.append(item.id)
        else:
            items.append(_padded(item, gap))
    if ended:
        fix = (
            ""
            if are_summed or keep_ended
            else " --keep-ended (keep_ended=True) forecasts each from its own end."
        )
        last = series.items[ends.argmax()].timestamps[-1]
        warn(
            f"{series.name}: left out {listed(ended)}, which ended before {last}.{fix}".replace(
                " 00:00:00.", "."
            )
        )
    return replace(series, items=items)


def _usual_silence(item: "Series") -> int:
    """The steps that an item may lack and still go on: its longest gap, or a day, or one."""
    from timeloom.series.containers import grid_periods

    seen = np.flatnonzero(np.isfinite(item.values).any(0))
    return max(int(np.diff(seen).max(initial=1)) - 1, round(grid_periods(item.grid)[1]), 1)


def _padded(item: "Series", steps: int) -> "Series":
    return replace(
        item,
        values=np.pad(item.values, ((0, 0), (0, steps)), constant_values=np.nan),
        covariates=None if item.covariates is None else item.covariates_ahead(steps),
        future_covariates=None if item.future_covariates is None else item.future_covariates[:, steps:],
    )


def constant_covariates(series: "SeriesSet") -> dict[str, np.ndarray]:
    """The covariates that never change within an item, with each item's value, or NaN where it has none."""
    rows, values = np.arange(len(series.covariates)), np.empty((len(series.covariates), len(series.items)))
    for number, item in enumerate(series.items if series.covariates else ()):
        assert item.covariates is not None
        past, future = item.covariates[rows], item.future_covariates
        whole = past if future is None else np.hstack([past, future[rows]])
        values[rows, number] = low = np.fmin.reduce(whole, -1, initial=np.nan)
        # A column that is blank on ordinary days marks events.
        has_blanks = (np.isnan(past) & ~np.isnan(item.values).all(0)).any(-1)
        is_constant = (low == np.fmax.reduce(whole, -1, initial=np.nan)) & ~has_blanks
        if not len(rows := rows[is_constant | np.isnan(low)]):
            break
    return {series.covariates[row]: values[row] for row in rows}


def static_covariates(series: "SeriesSet") -> dict[str, np.ndarray]:
    """Those of the constant covariates that differ between items."""
    constant = constant_covariates(series) if len(series.items) > 1 else {}
    return {name: each for name, each in constant.items() if len(np.unique(each[~np.isnan(each)])) > 1}


def attribute_codes(series: "SeriesSet", static: dict[str, np.ndarray]) -> np.ndarray:
    """`Panel.static`: a code for each static covariate, and for each id column that several items share."""
    columns = []
    for name, values in static.items():
        distinct = np.unique(known := values[~np.isnan(values)])
        if name not in series.categories and len(distinct) > _BINS:
            bins = min(_BINS, round(len(known) ** 0.5))
            distinct = np.unique(np.quantile(known, np.arange(1, bins + 1) / bins))
        columns.append(np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values)))
    for labels in (
        zip(*(item.key for item in series.items), strict=True) if len(series.id_columns) > 1 else ()
    ):
        distinct, codes = np.unique([str(label) for label in labels], return_inverse=True)
        columns += [codes] * (1 < len(distinct) < len(codes))
    return np.array(columns, float).reshape(len(columns), len(series.items)).T


def without(series: "SeriesSet", covariates: Any) -> "SeriesSet":
    """`series` without those of its covariates that are among these names."""
    kept = tuple(name for name in series.covariates if name not in covariates)
    if kept == series.covariates or not kept:
        return series if kept else series.without_covariates()
    known = tuple(name for name in series.known_covariates if name in kept)
    categories = {name: labels for name, labels in series.categories.items() if name not in covariates}
    return Columns(series.variates, kept, known, categories).arrange(series)


def grouped(series: "SeriesSet", totals: Sequence[Sequence[str]]) -> tuple["SeriesSet", Hierarchy]:
    """`series` with ids as text, among them the static covariates that `totals` names, and its totals."""
    if not series.id_columns:
        raise TimeloomError(
            f"{series.name} has no id column, and totals are sums over items. Give a row per item and step."
        )
    wanted = [
        name
        for name in dict.fromkeys(name for each in totals for name in each)
        if name not in series.id_columns
    ]
    constant = constant_covariates(series) if wanted else {}
    columns = [list(map(str, labels)) for labels in zip(*(item.key for item in series.items), strict=True)]
    for name in wanted:
        if name not in constant:
            raise TimeloomError(
                f"{series.name}: totals go by id columns or columns that never change within an item, and "
                f"{quoted(name)} is neither. {suggest(name, [*series.id_columns, *constant])}"
            )
        labels = series.categories.get(name)
        columns.append(
            [
                "" if np.isnan(each) else str(labels[int(each)]) if labels else f"{each:.15g}"
                for each in constant[name]
            ]
        )
    names, keys = (*series.id_columns, *wanted), list(zip(*columns, strict=True))
    if starred := [name for name, labels in zip(names, columns, strict=True) if ALL in labels]:
        raise TimeloomError(
            f'{series.name}: column {quoted(starred[0])} holds "*", which marks a total. Rename that.'
        )
    items = [replace(item, key=key) for item, key in zip(series.items, keys, strict=True)]
    coarser = [each for each in totals if not set(each) >= set(series.id_columns)]  # Else it is the items.
    hierarchy = Hierarchy.of(keys, [[names.index(name) for name in each] for each in coarser])
    return without(replace(series, items=items, id_columns=names), wanted), hierarchy


def with_totals(series: "SeriesSet", totals: Sequence[Sequence[str]]) -> "SeriesSet":
    """The targets of the items and then of their totals, as they were recorded: for scoring and plotting.

    An item counts from its first value to its last row, and a total is missing where such an item is.
    """
    series, hierarchy = grouped(series, totals)
    series, sums = series.without_covariates(), []
    for key, members in zip(hierarchy.keys, hierarchy.members.tolil().rows, strict=True):
        items = [series.items[member] for member in members]
        start = min(item.start for item in items)
        values = np.zeros((len(series.variates), max(item.start + item.length for item in items) - start))
        for item in items:
            has_begun = np.maximum.accumulate(~np.isnan(item.values), -1)
            values[:, item.start - start :][:, : item.length] += np.where(has_begun, item.values, 0)
        sums.append(replace(items[0], values=values, key=key, start=start))
    return replace(series, items=[*series.items, *sums])
