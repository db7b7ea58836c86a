"""Score forecasters on the past, by the literature's protocols, and track the forecasts that were made."""

from timeloom.evaluation.backtest import evaluate
from timeloom.evaluation.scores import Score

__all__ = ["Score", "evaluate"]
