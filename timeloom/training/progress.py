"""How far a run has come, and whether it is over."""

import math
from dataclasses import dataclass

from timeloom.training.config import TrainingConfig


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    points: int = 0
    loss: float | None = None
    validation_loss: float | None = None
    validation_step: int | None = None
    best_validation_loss: float | None = None
    best_step: int | None = None
    validations_since_best: int = 0

    def record_validation(self, loss: float) -> bool:
        """Returns whether this is the best so far. A loss that is not finite never is."""
        self.validation_step = self.step
        self.validation_loss = loss if math.isfinite(loss) else None
        if math.isfinite(loss) and (self.best_validation_loss is None or loss < self.best_validation_loss):
            self.best_validation_loss, self.best_step, self.validations_since_best = loss, self.step, 0
            return True
        self.validations_since_best += 1
        return False

    def limit_reached(self, config: TrainingConfig) -> str | None:
        """The name of the setting that ends the run here, if one does."""
        reached = {"steps": self.step, "patience": self.validations_since_best, "time_limit": self.seconds}
        return next(
            (name for name, value in reached.items() if value >= (getattr(config, name) or math.inf)), None
        )
