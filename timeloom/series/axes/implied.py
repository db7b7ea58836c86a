"""Columns of periods that leave part of each date to be understood, spelled out in full."""

import re

import numpy as np
import pandas as pd

from timeloom.errors import quoted
from timeloom.series.axes.parts import spelled_part
from timeloom.series.options import Reading
from timeloom.series.table import Column, Table

_COLUMNS_EXAMINED = 12
_YEAR_FIRST = re.compile(r"((?:18|19|20)\d\d)\W*(.*)")
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-3])?")


def with_periods_spelled_out(table: Table, reading: Reading) -> Table:
    spelled = {}
    for column in list(table.values())[:_COLUMNS_EXAMINED]:
        if column.sample and (cells := _years_above_months(column) or _years_among_months(column)):
            spelled[column.name] = Column(column.name, pd.Series(cells, column.cells.index, object))
            if cells[-1] != str(column.cells.iloc[-1]).strip():
                reading.note(
                    f"the last period in column {quoted(column.name)} is read as {quoted(cells[-1])}."
                )
    return table | spelled


def _years_above_months(column: Column) -> list[str | None] | None:
    """In 2023, Jan, Feb or in "2023 Jan", Feb, Mar, a year holds until the next is written."""
    if not column.is_text or not _YEAR_FIRST.fullmatch(column.sample[0]):
        return None
    if 2 * sum(map(_is_within_year, column.sample)) < len(column.sample):
        return None
    codes, labels = column.coded
    year, cells = "", []
    for cell in np.append(labels.astype(str).to_numpy(object), [None])[codes]:
        if cell and (dated := _YEAR_FIRST.fullmatch(cell)):
            year = dated[1]
        cells.append(f"{year} {cell}" if cell and _is_within_year(cell) else cell)
    return cells


def _is_within_year(cell: str) -> bool:
    return cell[0].isalpha() and (spelled_part(cell) or ("",))[0] in ("month", "quarter")


def _years_among_months(column: Column) -> list[str | None] | None:
    """Among numbers such as 202412, a whole year stands as 2024, or as a month 13."""
    if not all(map(_YEAR_AND_MONTH.fullmatch, column.sample)) or max(map(len, column.sample)) == 4:
        return None
    codes, texts = column.coded[0], list(map(str, column.coded[1]))
    yearly = ("", "13") if re.search("month|mm", column.name, re.I) else ("",)
    ends = {text[4:] for text in texts}
    if codes.min() < 0 or len(ends) < 3 or ends.isdisjoint(yearly) or "13" in ends - set(yearly):
        return None
    if not all(map(_YEAR_AND_MONTH.fullmatch, texts)):
        return None
    spelled = [text[:4] if text[4:] in yearly else f"{text[:4]}-{text[4:]}" for text in texts]
    return [spelled[code] for code in codes]
