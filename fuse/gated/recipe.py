"""The settings of a fusor that learns from a corpus. docs/fusion.md describes each key."""

from dataclasses import dataclass, field

from timeloom.errors import TimeloomError, suggest
from timeloom.forecasters.gated.features import feature_names
from timeloom.forecasters.gated.polling import BUILT_IN
from timeloom.training.config import TrainingConfig


@dataclass(frozen=True)
class GateSettings:
    hidden_size: int = 0  # With 0, the gate is the paper's linear one.
    features: tuple[str, ...] | None = None  # All by default. With none, the weights are constant.
    penalty: float = 30.0  # On the squared change of the weights, over the number of forecasts learned from.
    dropout: float = 0.0  # The share of the features that training hides.
    reach: float | None = None  # How far a member may stray from the first, in its 80% intervals.
    trust: float = 1.0  # How much of the way to its blend the trained gate goes. New data is unlike its own.
    batch_size: int = 512

    def __post_init__(self) -> None:
        _require_known("gate.features", self.features or (), feature_names(1))
        if min(self.hidden_size, self.penalty, self.dropout) < 0 or self.dropout >= 1:
            raise TimeloomError(
                "gate.hidden_size, penalty and dropout must be 0 or more, and dropout under 1."
            )
        if self.batch_size < 1 or (self.reach is not None and self.reach < 1):
            raise TimeloomError("gate.batch_size and gate.reach must be 1 or more.")
        if not 0 < self.trust <= 1:
            raise TimeloomError(f"gate.trust must be above 0 and at most 1, not {self.trust}.")


@dataclass(frozen=True)
class CorpusSettings:
    validation: tuple[str, ...] = ()  # Sets that are only scored.
    leave_out: tuple[str, ...] = ()
    draws: int = 4  # From each set. Each has its own horizon and context.
    validation_draws: int = 2
    points: int = 2**16  # About how many steps of past the windows of a draw hold.
    most_forecasts: int = 192  # In a draw.
    longest_context: int = 2048
    synthetic_share: float = 0.1  # Of training, for the sets whose names start with "synthetic".

    def __post_init__(self) -> None:
        if min(self.draws, self.validation_draws, self.points, self.most_forecasts, self.longest_context) < 1:
            raise TimeloomError("data's draws, points, most_forecasts and longest_context must be 1 or more.")
        if not 0 <= self.synthetic_share < 1:
            raise TimeloomError(
                f"data.synthetic_share must be from 0 to under 1, not {self.synthetic_share}."
            )


@dataclass(frozen=True)
class FusorRecipe:
    """A first gate over `model` and built-in `members`, or a further one that adds `others` to a `fusor`."""

    model: str = "bundled"
    members: tuple[str, ...] = ()
    fusor: str | None = None
    others: dict[str, str] = field(default_factory=dict)
    data: CorpusSettings = field(default_factory=CorpusSettings)
    gate: GateSettings = field(default_factory=GateSettings)
    training: TrainingConfig = field(default_factory=TrainingConfig)

    def __post_init__(self) -> None:
        _require_known("members", self.members, list(BUILT_IN))
        if bool(self.members) == bool(self.others) or bool(self.fusor) != bool(self.others):
            raise TimeloomError("Give either members, or a fusor and the others to add to it.")


def _require_known(key: str, given: tuple[str, ...], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise TimeloomError(f'{key} has "{name}", which is unknown. {suggest(name, known)}')
