"""What an adaptation run found."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from adapt.validation import ValidationScores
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
    """One change to the model, on top of the stages kept before it, scored on the latest period."""

    name: str
    figures: ValidationScores
    kept: bool
    detail: str = ""
    ratios: tuple[float, ...] = ()  # Its error over that before it, on each period from the latest back.
    share: float = 1.0  # Of the weights' change, that the evidence bore out.


@dataclass(frozen=True)
class AdaptResult:
    """What `adapt` returns.

    Attributes:
        model: What was saved. It forecasts as the frozen model does, unless adapting `helped`.
        criterion: The error that every choice was made on.
        stages: The frozen model, and then each change that was tried, with its validation errors.
        trials: Each run of training.
    """

    model: AdaptedModel
    criterion: str
    stages: Sequence[Stage]
    trials: Sequence[Trial]

    @property
    def frozen(self) -> ValidationScores:
        return self.stages[0].figures

    @property
    def adapted(self) -> ValidationScores:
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
        lines = [f"{'validation part':<16}{'MSE':>10}{'MAE':>10}{'pinball':>10}{'80% coverage':>14}"]
        for stage in self.stages:
            figures = stage.figures
            errors = "".join(f" {_short(each):>9}" for each in (figures.mse, figures.mae, figures.pinball))
            coverage = "-" if figures.coverage is None else f"{figures.coverage:.0%}"
            earlier = ", ".join(f"{ratio - 1:+.1%}" for ratio in stage.ratios[1:])
            shrunk = f"{stage.share:.0%} of it kept" if stage.share < 1 else ""
            notes = [
                stage.detail,
                earlier and f"earlier periods {earlier}",
                shrunk if stage.kept else "not kept",
            ]
            lines.append(f"{stage.name:<16}{errors}{coverage:>14}  {'; '.join(filter(None, notes))}".rstrip())
        if not self.helped:
            return "\n".join([*lines, f"Adapting did not help. {output} forecasts as the frozen model does."])
        gain = 1 - math.prod(geometric_mean(each.ratios) for each in self.stages if each.kept and each.ratios)
        name = "pinball loss" if self.criterion == "pinball" else self.criterion.upper()
        change = f"{gain:.1%} lower" if gain > 0 else "about the same, without need of the effects,"
        verdict = f"{output} is adapted: its {name} is {change} on the rows that it was chosen on."
        if self.stages[1].name == "regression":
            verdict = (
                f"The effects make the {name} {change}. {output} gets them in context, as any model does."
            )
        advice = "If --split has a test part, `timeloom evaluate --split` scores it there."
        if self.model.config.trained_on:
            advice = "It was then trained up to the latest row. To keep rows to score it on, pass --split."
        return "\n".join([*lines, verdict, advice])


def _short(figure: float) -> str:
    return f"{figure:.4f}" if abs(figure) < 1000 else f"{figure:.3g}"
