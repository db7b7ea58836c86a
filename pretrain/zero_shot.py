"""Score a model on a suite of tasks while it trains, each rank on its share of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from timeloom.errors import TimeloomError, collect_warnings, warn
from timeloom.evaluation.suites.results import overall
from timeloom.evaluation.suites.running import choose_tasks, relative_scores, scorable_tasks, score_alone
from timeloom.forecasters.forecaster import Forecaster
from timeloom.training.ranks import Ranks


@dataclass(frozen=True)
class EvaluationConfig:
    """The `evaluation:` section of a recipe. All but `every` are as for `timeloom benchmark`."""

    suite: str
    every: int | None = None  # The last step is always scored.
    tasks: tuple[str, ...] = ()
    earlier: int = 0
    data: str | None = None

    def __post_init__(self) -> None:
        if self.every is not None and self.every < 1:
            raise TimeloomError(f"evaluation.every must be above 0, not {self.every}.")


class ZeroShotScorer:
    """Every rank makes one and calls it. It reads each task at once, so a fault shows before training."""

    def __init__(self, config: EvaluationConfig, ranks: Ranks) -> None:
        self.every, self._ranks = config.every, ranks
        try:
            tasks = choose_tasks(config.suite, config.tasks, config.data, config.earlier)
            self._baselines = self._spread(tasks, lambda task: score_alone(task, task.baseline))
            with collect_warnings() as warnings:
                self._tasks = scorable_tasks(tasks, self._baselines, config.suite)
        except TimeloomError as error:
            raise TimeloomError(f"evaluation: {error}") from None
        for warning in warnings if ranks.is_main else ():
            warn(str(warning))
        self.names: tuple[str, ...] = (self._tasks[0].loss, "mase", "covered")

    def __call__(self, model: Any) -> dict[str, float]:
        """What `timeloom benchmark` would give for all the tasks. A fault costs the scores, not the run."""
        forecaster = Forecaster(model)
        try:
            results = self._spread(self._tasks, lambda task: score_alone(task, forecaster))
        except TimeloomError as error:
            if self._ranks.is_main:
                warn(f"There are no zero-shot scores for this step. {error}")
            return dict.fromkeys(self.names, math.nan)
        rows = [relative_scores(task, results[task.name], self._baselines[task.name]) for task in self._tasks]
        figures = overall(pd.DataFrame(rows), self.names[0])
        return {name: figures[name] for name in self.names}

    def _spread(self, tasks: Sequence[Any], score: Callable[[Any], Any]) -> dict[str, Any]:
        """Each task's result, on every rank. They are dealt out by size, and one rank's error is all's."""

        def score_share() -> dict[str, Any]:
            try:
                share = sorted(tasks, key=_size, reverse=True)[self._ranks.rank :: self._ranks.count]
                with collect_warnings():  # They would come again at every scoring.
                    return {task.name: score(task) for task in share}
            except OSError as error:
                raise TimeloomError(str(error)) from error

        parts = self._ranks.gather(self._ranks.on_each(score_share))
        return {name: result for part in parts for name, result in part.items()}


def _size(task: Any) -> int:
    return sum(file.stat().st_size for file in task.files)
