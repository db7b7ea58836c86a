"""The nine tasks that the first bundled model's recipe was chosen on. They neither train nor test it."""

from pathlib import Path
from statistics import fmean, geometric_mean

from benchmarks.measuring import markdown_table
from pretrain.real_series import validation_series
from timeloom.evaluation.scores import Score
from timeloom.evaluation.scoring import score_task
from timeloom.evaluation.tasks import Rolling, Task
from timeloom.forecasters import Forecaster
from timeloom.series import Series, SeriesSet

# Group, season, horizon and windows.
TASKS = (
    ("demand", 24, 48, 16),
    ("demand", 24, 480, 2),
    ("bikes", 24, 48, 20),
    ("bikes", 24, 720, 12),
    ("weather", 24, 48, 20),
    ("weather", 24, 480, 12),
    ("daily", 7, 30, 20),
    ("monthly", 12, 18, 1),
    ("quarterly", 4, 8, 1),
)


class ValidationSuite:
    def __init__(self, data: Path) -> None:
        groups = validation_series(data / "corpus")
        self.tasks = {}
        for group, season, horizon, windows in TASKS:
            series = SeriesSet([Series(values[None]) for values in groups[group]], (group,), season)
            self.tasks[f"{group}/{horizon}"] = Task(series, horizon, Rolling(windows))
        self.naive = self._scores(Forecaster.from_pretrained("seasonal-naive"))

    def score(self, forecaster: Forecaster) -> dict[str, float]:
        """MASE and CRPS relative to seasonal naive's, the 80% coverage, and each task's relative MASE."""
        scores = self._scores(forecaster)
        mase = {name: score.mase / self.naive[name].mase for name, score in scores.items()}
        return {
            "mase": geometric_mean(mase.values()),
            "crps": geometric_mean(score.crps / self.naive[name].crps for name, score in scores.items()),
            "coverage": fmean(score.coverage for score in scores.values()),
            **mase,
        }

    def _scores(self, forecaster: Forecaster) -> dict[str, Score]:
        return {name: score_task(task, forecaster) for name, task in self.tasks.items()}


def scores_table(data: Path, model: str | None) -> str:
    figures = ValidationSuite(data).score(Forecaster.from_pretrained(model))
    return markdown_table(["figure", "value"], [(name, f"{value:.3f}") for name, value in figures.items()])
