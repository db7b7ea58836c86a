"""What `auto` found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fuse.auto.contest import Entry
from timeloom.evaluation.report import ranked
from timeloom.evaluation.scores import Score, format_table


@dataclass(frozen=True)
class AutoResult:
    forecast: pd.DataFrame  # As `Forecaster.predict_df` gives it.
    model: Any
    winner: str
    verdict: str
    entries: Sequence[Entry]

    @property
    def scores(self) -> list[Score]:
        """Of the backtest, best first."""
        return ranked([entry.score for entry in self.entries if entry.score])

    def metrics(self) -> dict[str, Any]:
        tried = [
            {"model": entry.name, "seconds": entry.seconds, "note": entry.note} for entry in self.entries
        ]
        scores = [score.to_dict() for score in self.scores]
        return {"winner": self.winner, "verdict": self.verdict, "scores": scores, "tried": tried}

    def summary(self) -> str:
        return f"{format_table(self.scores)}\n\n{self.verdict}" if self.scores else self.verdict
