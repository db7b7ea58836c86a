"""Say how a file is read, and which flag changes each guess."""

import textwrap
from itertools import islice, product
from typing import Any

import numpy as np

from timeloom.errors import TimeloomError, listed
from timeloom.series.containers import Series, SeriesSet
from timeloom.series.options import counted, printable
from timeloom.series.reading import Source, read_with, start_reading

_SHOWN = 5
_HEADINGS = {"warning": "Warnings", "skip": "Left out", "note": "Guesses"}


def describe_reading(source: Source, future: Source | None = None, **options: Any) -> str:
    """A page of text. If the source is refused, the guesses that led there are logged first."""
    reading = start_reading(source, options)
    trial = reading.trial()
    try:
        series = read_with(source, future, trial)
    except TimeloomError:
        reading.adopt(trial)
        raise
    lines = [printable(series.name), ""]
    for name, value, flags in _facts(series, trial.found):
        first, *more = textwrap.wrap(printable(value), 54, break_on_hyphens=False)
        lines += [f"  {name:<11} {first:<54}  {flags}".rstrip(), *(" " * 14 + line for line in more)]
    for kind, heading in _HEADINGS.items():
        if texts := [text for own, text in trial.held or () if own == kind]:
            lines += ["", heading]
            lines += [f"  - {printable(text)}" for text in texts]
    return "\n".join([*lines, "", "Values", *_preview(series)])


def _facts(series: SeriesSet, found: dict[str, str]) -> list[tuple[str, str, str]]:
    """Each fact's name, its value and the flags that change it."""
    kind = found.get("format", "data frame")
    ends = {(item.grid, item.start, item.length): item for item in series.items}.values()
    spans = np.array([item.grid.stamps(item.start + np.array([0, item.length - 1])) for item in ends], object)
    size = sum(item.values.size for item in series.items)
    missing = sum(int(np.isnan(item.values).sum()) for item in series.items)
    known = f"; known in advance: {listed(series.known_covariates)}" if series.known_covariates else ""
    format_flags = "--sheet" if kind == "workbook" else "--delimiter, --encoding" * kind.startswith("text")
    time_flags = "--timestamp-column, --date-format" * ("time" in found)
    span = f"{_stamp(spans[:, 0].min())} to {_stamp(spans[:, 1].max())}"
    facts = [
        ("format", kind, format_flags),
        ("header", found.get("header", ""), "--skip-rows, --header, --no-header"),
        ("layout", found.get("layout", "a whole series in each row"), "--layout" * ("layout" in found)),
        ("time", found.get("time", "each row's start"), time_flags),
        ("span", span, "--timezone, --partial-periods"),
        ("frequency", "; ".join(dict.fromkeys(str(item.grid) for item in ends)), "--frequency, --duplicates"),
        ("season", counted(series.season, "step"), "--season"),
        ("ids", f"{listed(series.id_columns) or 'none'}: {len(series.items):,} series", "--id-column"),
        ("targets", listed(series.variates), "--target"),
        ("covariates", (listed(series.covariates) or "none") + known, "--target, --future"),
        ("gaps", f"{missing:,} of {size:,} values are missing" if missing else "none", "--gaps, --missing"),
    ]
    return [fact for fact in facts if fact[1]]


def _stamp(stamp: object) -> str:
    return str(stamp).removesuffix(" 00:00:00")


def _preview(series: SeriesSet) -> list[str]:
    """The first and last values of a few series, to hold against the file."""
    shown = list(islice(product(range(len(series.items)), range(len(series.variates))), _SHOWN))
    labels = [printable(series.label(*pair))[:40] for pair in shown]
    lines = [
        f"  {label:<{max(map(len, labels))}}  {_ends(series.items[item], variate)}"
        for label, (item, variate) in zip(labels, shown, strict=True)
    ]
    rest = len(series.items) * len(series.variates) - len(lines)
    return lines + [f"  and {rest:,} more"] * (rest > 0)


def _ends(item: Series, variate: int) -> str:
    values = item.values[variate]
    cells = [f"{value:.8g}" for value in (values if len(values) <= 6 else [*values[:3], *values[-3:]])]
    if len(values) > 6:
        cells.insert(3, "…")
    return f"{', '.join(cells)}  (next: {_stamp(item.future_timestamps(1)[0])})"
