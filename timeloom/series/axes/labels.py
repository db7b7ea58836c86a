"""Ids as people leave them: blank under a merged cell, blank for "none", or typed in two ways."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timeloom.errors import listed, quoted
from timeloom.series.axes.ids import count_pairs
from timeloom.series.axes.times import Times
from timeloom.series.options import Reading, repeated_flag
from timeloom.series.table import Column, combinations


def settle_ids(ids: list[Column], times: Times | None, reading: Reading) -> list[Column]:
    """The id columns, with blanks and spellings settled by whether rows then collide in time."""
    ids = list(ids)
    for at in range(len(ids)):
        if ids[at].coded[0].min() < 0:
            ids[at] = _with_blanks_settled(ids, at, times, reading)
    for at in range(len(ids)):
        if ids[at].is_text and (spellings := _common_spellings(ids[at])) is not None:
            ids[at] = _with_spellings_settled(ids, at, spellings, times, reading)
    return ids


def _with_blanks_settled(ids: list[Column], at: int, times: Times | None, reading: Reading) -> Column:
    column, codes = ids[at], ids[at].coded[0]
    blank = codes < 0
    # Under merged cells, each label is written once, at the top of its rows.
    outline = not blank[0] and not ((codes[1:] == codes[:-1]) & ~blank[1:]).any()
    filled = [other.filled_down() if other.coded[0][0] >= 0 else other for other in ids]
    if times is None:
        merged, collides = outline and blank.mean() > 0.5, False
    else:
        pairs = count_pairs(ids, times)[1]
        collides = pairs < len(codes)
        lone_first_rows = len(times.distinct) > 1 and (~blank).sum() == len(column.coded[1])
        merged = outline and count_pairs(filled, times)[1] >= pairs + (not lone_first_rows)
    if merged:
        reading.note(f"an empty cell in column {quoted(column.name)} repeats the one above it.")
        return filled[at]
    # Blank for "none" makes whole series. A cell left out by mistake makes a stub.
    groups = combinations(ids, len(codes))[0]
    sizes = np.bincount(groups)
    is_stub = (
        not blank.all()
        and np.median(sizes[np.unique(groups[blank])]) < np.median(sizes[np.unique(groups[~blank])]) / 2
    )
    if is_stub or (collides and len(ids) == 1 and not reading.options.duplicates):
        raise reading.error(f"{column.cite(blank)}, so its series is unknown. Fill it in, or delete the row.")
    reading.note(f'the empty cells in column {quoted(column.name)} are an id of their own, "".')
    return column


def _common_spellings(column: Column) -> np.ndarray | None:
    """For each label, the first that differs from it only in case or spaces. None if each is its own."""
    try:
        labels = pa.array(column.coded[1].to_numpy(), pa.string())
    except (pa.ArrowException, TypeError):
        return None
    plain = pc.replace_substring(pc.utf8_lower(labels), " ", "").dictionary_encode()
    if len(plain.dictionary) == len(labels):
        return None
    _, firsts, kinds = np.unique(plain.indices.to_numpy(), return_index=True, return_inverse=True)
    return firsts[kinds]


def _with_spellings_settled(
    ids: list[Column], at: int, spellings: np.ndarray, times: Times | None, reading: Reading
) -> Column:
    column, (codes, labels) = ids[at], ids[at].coded
    other = int(np.argmax(spellings != np.arange(len(labels))))
    said = f"{listed(labels[[spellings[other], other]])} in column {quoted(column.name)}"
    cells = pd.Categorical.from_codes(np.append(spellings, -1)[codes], labels)
    merged = Column(column.name, pd.Series(cells, column.cells.index))
    if times is not None and not reading.options.id_column:
        together = count_pairs([*ids[:at], merged, *ids[at + 1 :]], times)[1]
        if together == count_pairs(ids, times)[1]:
            flags = repeated_flag("--id-column", [one.name for one in ids])
            reading.warn(f"{said} never share a time, so they are one series. To keep them apart: {flags}")
            return merged
    reading.warn(f"{said} differ only in case or spaces, and are separate series. If not, spell them alike.")
    return column
