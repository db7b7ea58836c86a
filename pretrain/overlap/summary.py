"""The overlap as text: a line for each pair of files."""

import pandas as pd

from timeloom.errors import quoted
from timeloom.evaluation.scores import align_columns


def summary_table(pairs: pd.DataFrame) -> str:
    if pairs.empty:
        return "No series of the corpus repeats a stretch of the scored data."
    rows = [["corpus file", "its series", "scored file", "its series", "longest", "for example"]]
    for (corpus_file, scored_file), group in pairs.groupby(["corpus_file", "scored_file"], sort=False):
        longest = group.loc[group["points"].idxmax()]
        corpus, scored = (f"{group[column].nunique():,}" for column in ("corpus_series", "scored_series"))
        example = f"{quoted(longest['corpus_series'])} = {quoted(longest['scored_series'])}"
        rows.append([corpus_file, corpus, scored_file, scored, f"{longest['points']:,}", example])
    return align_columns(rows)
