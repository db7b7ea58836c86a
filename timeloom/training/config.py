"""The settings of a training run: the `training:` section of every recipe."""

from dataclasses import dataclass
from typing import Literal

from timeloom.errors import TimeloomError

_SCORES = tuple(f"zero_shot/{name}" for name in ("sql", "mase", "crps", "loss"))


@dataclass(frozen=True)
class TrainingConfig:
    """docs/pretraining.md describes each key. Steps are optimizer steps, and times are seconds."""

    steps: int | None = 1000  # With None, the schedule runs by the clock and ends at `time_limit`.
    time_limit: float | None = None
    seed: int = 0

    optimizer: Literal["adamw", "muon"] = "adamw"
    learning_rate: float = 1e-3
    betas: tuple[float, float] = (0.9, 0.95)
    weight_decay: float = 0.0
    clip_norm: float | None = 1.0
    average_decay: float | None = None  # Validate and publish an exponential moving average (EMA).

    schedule: Literal["cosine", "trapezoid", "halving"] = "cosine"
    warmup_steps: int = 0
    decay_fraction: float = 0.2  # The last part of a trapezoid run, over which the rate falls in a line.
    halve_every: int | None = None
    final_fraction: float = 0.0  # The share of `learning_rate` that the decay ends at.

    validate_every: int | None = None  # The last step is always validated.
    validate_at_start: bool = False
    keep_best: bool | str = False  # By the validation loss, or by a score such as "zero_shot/sql".
    patience: int | None = None  # Validations without a new best before stopping. Implies `keep_best`.

    accumulation: int = 1
    precision: Literal["fp32", "bf16"] = "fp32"
    compile: bool = False
    activation_checkpointing: bool = False

    save_every: int | None = None
    keep_saves: int = 2
    log_every: int = 10
    trackers: tuple[str, ...] = ("tensorboard",)
    progress: bool = True
    project: str | None = None  # For W&B, which otherwise gets $WANDB_PROJECT or "timeloom".
    run_name: str | None = None  # Likewise $WANDB_NAME, or the output folder's name.

    def __post_init__(self) -> None:
        counts = ("steps", "halve_every", "validate_every", "patience", "accumulation", "save_every")
        for name in (*counts, "keep_saves", "log_every", "time_limit", "learning_rate", "clip_norm"):
            value = getattr(self, name)
            _require(value is None or value > 0, f"{name} must be above 0, not {value}")
        for name in ("seed", "warmup_steps", "weight_decay"):
            _require(getattr(self, name) >= 0, f"{name} must be 0 or more, not {getattr(self, name)}")
        for name in ("decay_fraction", "final_fraction"):
            _require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1, not {getattr(self, name)}")
        _require(all(0 <= beta < 1 for beta in self.betas), f"betas must be from 0 to under 1: {self.betas}")
        _require(0 <= (self.average_decay or 0) < 1, "average_decay must be under 1, such as 0.999")
        _require(bool(self.steps or self.time_limit), "steps or training.time_limit must be set")
        _require(self.schedule != "halving" or bool(self.halve_every), "halve_every must be set for halving")
        is_watched = self.validate_every or self.best_by
        _require(not self.patience or bool(is_watched), "validate_every must be set for patience")
        _require(
            self.best_by in (None, *_SCORES),
            f"keep_best must be true, false or one of {', '.join(_SCORES)}, not {self.keep_best!r}",
        )

    @property
    def best_by(self) -> str | None:
        """The zero-shot score that chooses the best step, unless the validation loss does."""
        return self.keep_best if isinstance(self.keep_best, str) else None

    @property
    def restores_best(self) -> bool:
        return bool(self.keep_best) or self.patience is not None


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise TimeloomError(f"training.{rule}.")
