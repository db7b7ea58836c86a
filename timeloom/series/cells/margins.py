"""Leave out what a sheet made for people has below its table, and headers that come again."""

import numpy as np
import pandas as pd

from timeloom.errors import listed
from timeloom.series.cells.shape import COLUMNS_EXAMINED, cell_kind
from timeloom.series.options import Reading, counted
from timeloom.series.values.spellings import is_total, looks_like_date

MOST_FOOTNOTES = 200


def drop_margins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Leave out the header where joined files repeat it, and the totals and footnotes below the data."""
    names = list(frame.columns)
    if frame.empty:
        return frame
    if worded := [at for at, name in enumerate(names[:COLUMNS_EXAMINED]) if cell_kind(name) == "text"]:
        repeats = np.ones(len(frame), bool)
        for at in worded:
            repeats &= (frame.iloc[:, at] == names[at]).to_numpy(bool, na_value=False)
            if not repeats.any():
                break
        if repeats.any() and (len(worded) > 1 or not repeats[0]):
            reading.skip(f"skipped the header where it is repeated, first on row {frame.index[repeats][0]}.")
            # Each table of a stack may have a title of its own.
            titles = np.roll(repeats, -1) & frame.iloc[:, 1:].fillna("").eq("").all(axis=1).to_numpy(bool)
            titles[titles] = [
                len(names) > 1 and cell_kind(cell) == "text" for cell in frame.iloc[titles, 0].fillna("")
            ]
            frame = frame[~repeats & ~titles]

    footnotes: list[str] = []
    set_apart = _count_set_apart(frame)
    while len(frame) > 1 and len(footnotes) < MOST_FOOTNOTES:
        cells = frame.iloc[-1, :COLUMNS_EXAMINED].fillna("").tolist()
        is_stub = footnotes and len(cells) > 4 and not any(cells[1:]) and not looks_like_date(cells[0])
        if not (
            len(footnotes) < set_apart
            or _is_footnote(cells, frame)
            or (is_stub and cell_kind(cells[0]) != "text")
        ):
            break
        footnotes.insert(0, " ".join(cells).strip())
        frame = frame.iloc[:-1]
    if footnotes:
        reading.skip(f"skipped {counted(len(footnotes), 'line')} below the data: {listed(footnotes)}.")
    return frame


def _count_set_apart(frame: pd.DataFrame) -> int:
    """How many rows follow an empty line and hold no values: a key to signs, or numbered notes."""
    numbers = frame.index[-MOST_FOOTNOTES:]
    after_blank = len(numbers) - 1 - np.flatnonzero(np.diff(numbers) > 1)
    for count in range(len(numbers) if len(after_blank) else 0):
        kinds = list(map(cell_kind, frame.iloc[-1 - count, :COLUMNS_EXAMINED].fillna("")))
        if "number" in kinds[1:]:
            return int(after_blank[after_blank <= count].max(initial=0))
        if "date" in kinds or (kinds[0] == "number" and "text" not in kinds):
            break
    return 0


def _is_footnote(cells: list[str], frame: pd.DataFrame) -> bool:
    """Whether `cells`, the last row, begin with words that are no id, or with the word for a total."""
    kinds = [cell_kind(cell) for cell in cells]
    if "text" not in kinds:
        return False
    at = kinds.index("text")
    column = frame.iloc[:, at]
    if "date" in kinds or (column == cells[at]).sum() > 1:
        return False
    if is_total(cells[at]) and cells[at].strip().lower() not in ("all", "year"):
        return True
    dated = any(cell_kind(str(cell)) == "date" for cell in frame.iloc[0, :COLUMNS_EXAMINED])
    among_ids = not dated and cell_kind(str(column.iloc[0])) == "text"
    worded = " " in cells[at].strip() or (len(cells) > 1 and not among_ids)
    if at == 0 and not among_ids and kinds.count("text") > 2 * kinds.count("number") + 1:
        return True  # A sentence that spaces have cut into cells.
    is_numbered = at == 1 and cells[1].count(" ") > 1 and cell_kind(str(frame.iloc[0, 1])) != "text"
    return "number" not in kinds[is_numbered:] and worded
