"""What an adaptation run found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from adapt.samples import Figures
from modeling.adapted.model import AdaptedModel


@dataclass(frozen=True)
class Trial:
    """One method at one learning rate. `validation_loss` is None if it diverged."""

    method: str
    learning_rate: float
    parameters: int
    validation_loss: float | None = None
    best_step: int | None = None
    steps: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Stage:
    """One change to the model, scored on the validation part, on top of the stages kept before it."""

    name: str
    figures: Figures
    kept: bool
    detail: str = ""


@dataclass(frozen=True)
class AdaptResult:
    """`model` is what was saved: the frozen behaviour, unless adapting `helped`."""

    model: AdaptedModel
    criterion: str
    stages: Sequence[Stage]
    trials: Sequence[Trial]

    @property
    def frozen(self) -> Figures:
        return self.stages[0].figures

    @property
    def adapted(self) -> Figures:
        return [stage for stage in self.stages if stage.kept][-1].figures

    @property
    def helped(self) -> bool:
        return any(stage.kept for stage in self.stages[1:])

    def metrics(self) -> dict[str, Any]:
        sides = {"frozen": asdict(self.frozen), "adapted": asdict(self.adapted)}
        flat = {f"{side}_validation_{name}": sides[side][name] for side in sides for name in sides[side]}
        details = {"stages": list(map(asdict, self.stages)), "trials": list(map(asdict, self.trials))}
        return {"helped": self.helped, **flat, **details}

    def summary(self, output: str | Path = "The model") -> str:
        lines = [f"{'validation part':<16}{'MSE':>9}{'MAE':>9}{'80% coverage':>14}"]
        for stage in self.stages:
            figures = stage.figures
            coverage = "-" if figures.coverage is None else f"{figures.coverage:.0%}"
            notes = "; ".join(filter(None, [stage.detail, "" if stage.kept else "not kept"]))
            lines.append(
                f"{stage.name:<16}{figures.mse:>9.4f}{figures.mae:>9.4f}{coverage:>14}  {notes}".rstrip()
            )
        if not self.helped:
            return "\n".join([*lines, f"Adapting did not help. {output} forecasts as the frozen model does."])
        gain = 1 - getattr(self.adapted, self.criterion) / getattr(self.frozen, self.criterion)
        name = "pinball loss" if self.criterion == "pinball" else self.criterion.upper()
        verdict = f"{output} is adapted: its {name} is {gain:.1%} lower on the part that it was chosen on."
        return "\n".join([*lines, verdict, "Score it on the test part with `timeloom evaluate --split`."])
