"""What `auto` found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fuse.auto.contest import Entry
from timeloom.evaluation.report import ranked
from timeloom.evaluation.scores import Score, format_table
from timeloom.forecasters.frames import Explanation


@dataclass(frozen=True)
class AutoResult:
    explanation: Explanation
    model: Any
    winner: str
    verdict: str
    entries: Sequence[Entry]
    without_effects: Score | None = None  # The bundled model's backtest, from the targets alone.

    @property
    def forecast(self) -> pd.DataFrame:
        """As `Forecaster.predict_df` gives it."""
        return self.explanation.forecast

    @property
    def scores(self) -> list[Score]:
        """Of the backtest, best first."""
        return ranked([entry.score for entry in self.entries if entry.score])

    def metrics(self) -> dict[str, Any]:
        tried = [
            {"model": entry.name, "seconds": entry.seconds, "note": entry.note} for entry in self.entries
        ]
        scores = [score.to_dict() for score in self.scores]
        outcome = {"winner": self.winner, "verdict": self.verdict, "of_no_use": self.explanation.useless}
        return outcome | {"scores": scores, "tried": tried}

    def summary(self) -> str:
        return f"{format_table(self.scores)}\n\n{self.verdict}" if self.scores else self.verdict
