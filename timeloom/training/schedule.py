"""The learning rate at each step."""

import math

from timeloom.training.config import TrainingConfig


def learning_rate_at(config: TrainingConfig, step: int, seconds: float) -> float:
    """The rate of the update that follows `step` finished steps and `seconds` of training."""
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
    return config.learning_rate * (config.final_fraction + (1 - config.final_fraction) * height)
