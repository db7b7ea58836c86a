"""Score forecasters on the past, by the protocols that the literature uses."""

from timeloom.evaluation.backtest import evaluate
from timeloom.evaluation.scores import Score

__all__ = ["Score", "evaluate"]
