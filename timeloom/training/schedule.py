"""The course of a run: the learning rate at each step, how far it has come, and what ends it."""

import math
import signal
import threading
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, NoReturn

from timeloom.training.config import TrainingConfig

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def learning_rate_at(config: TrainingConfig, step: int, seconds: float) -> float:
    """The rate of the update that follows `step` finished steps and `seconds` of training.

    Over the last `decay_fraction` of a time limit, a falling line caps it. Before that the clock has no say,
    so a run whose steps end in good time repeats exactly.
    """
    rate = _scheduled_rate(config, step, seconds)
    if not (config.time_limit and config.decay_fraction):
        return rate
    time_left = max(1 - seconds / config.time_limit, 0.0)
    return min(rate, _rate_at_height(config, time_left / config.decay_fraction))


def _scheduled_rate(config: TrainingConfig, step: int, seconds: float) -> float:
    if step < config.warmup_steps:
        return config.learning_rate * (step + 1) / config.warmup_steps
    done = step / config.steps if config.steps else seconds / (config.time_limit or math.inf)
    if config.schedule == "cosine":
        warmup = config.warmup_steps / config.steps if config.steps else 0.0
        height = (1 + math.cos(math.pi * (done - warmup) / (1 - warmup))) / 2
    elif config.schedule == "trapezoid":
        height = min(1.0, (1 - done) / config.decay_fraction) if config.decay_fraction else 1.0
    else:
        height = 0.5 ** (step // (config.halve_every or math.inf))
    return _rate_at_height(config, height)


def _rate_at_height(config: TrainingConfig, height: float) -> float:
    return config.learning_rate * (config.final_fraction + (1 - config.final_fraction) * height)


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
    zero_shot_step: int | None = None
    zero_shot: dict[str, float] = field(default_factory=dict)  # The latest scores.
    best_zero_shot: float | None = None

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


class StopRequest:
    """Inside the block, `number` is the signal that has come, or 0. A second Ctrl-C stops at once."""

    def __init__(self, enabled: bool) -> None:
        self.number = 0
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if self._enabled:
            self._earlier = {number: signal.signal(number, self._note) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def leave(self) -> NoReturn:
        """End as the signal would have. A rank that only heard of it from another takes it for SIGTERM."""
        raise KeyboardInterrupt if self.number == signal.SIGINT else SystemExit(128 + signal.SIGTERM)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
