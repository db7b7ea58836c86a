"""Other models' scores on a suite folder, from a CSV file."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from timeloom.errors import TimeloomError, listed, quoted, suggest
from timeloom.evaluation.suites.folder import FolderTask, read_csv

REFERENCE = "reference.csv"
_FIGURES = ("mase", "sql", "covered", "negative")


def read_reference(file: Path, models: Sequence[str], tasks: Sequence[FolderTask]) -> pd.DataFrame:
    """A row for each of `models` and `tasks`, from the very windows that the tasks score."""
    table = read_csv(file, ("task", "model", "mase", "sql"))
    for model in models:
        if model not in set(table["model"]):
            raise TimeloomError(
                f"{file} has no model {quoted(model)}. {suggest(model, table['model'].unique())}"
            )
    if "fingerprint" in table:
        table = table[table["fingerprint"].isin([task.fingerprint for task in tasks])]
    elif any(task.earlier for task in tasks):
        table = table[:0]
    table = table[table["model"].isin(models) & table["task"].isin([task.name for task in tasks])]
    for model in models:
        scored = set(table["task"][table["model"] == model])
        if missing := [task.name for task in tasks if task.name not in scored]:
            raise TimeloomError(
                f"{file} has no score of {quoted(model)} on these windows of {listed(missing)}. "
                "Score that model with --csv FILE, and pass --reference-file FILE."
            )
    table = table.drop_duplicates(["task", "model"], keep="last")
    figures = table.reindex(columns=_FIGURES).apply(pd.to_numeric, errors="coerce")
    return table[["task", "model"]].join(figures)
