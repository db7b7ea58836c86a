"""A YAML suite's scores in absolute figures, as a Markdown table. `timeloom benchmark` compares models.

python -m benchmarks.suite DATA --suite open-tasks --model bundled --results runs/open-tasks.json
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.measuring import markdown_table
from timeloom.errors import reported_to_user
from timeloom.evaluation.scores import format_figure
from timeloom.evaluation.suites.cache import Result, ResultCache
from timeloom.evaluation.suites.listed import BASELINE, Suite, listed_tasks
from timeloom.evaluation.suites.running import score_baselines, score_model

__all__ = ["BASELINE", "Suite", "relative_score", "results_table", "run_suite"]


def run_suite(suite: str, data: Path, models: Sequence[str], saved: Path | None = None) -> list[Result]:
    """Score seasonal naive and `models` on every task, reusing what `saved` holds for the same inputs."""
    tasks, finished = listed_tasks(suite, data), ResultCache(saved)
    results = {BASELINE: list(score_baselines(tasks, finished).values())}
    for model in models:
        if model not in results:
            results[model] = list(score_model(model, tasks, finished))
    return [
        own[position] | {"task": task.entry.name, "model": model}
        for position, task in enumerate(tasks)
        for model, own in results.items()
    ]


def relative_score(results: Sequence[Result], model: str, metric: str) -> float:
    """The geometric mean, over tasks and horizons, of the model's figure over seasonal naive's."""
    ours, baseline = (figures(results, name, metric) for name in (model, BASELINE))
    return float(np.exp(np.log(ours / baseline).mean()))


def figures(results: Sequence[Result], model: str, metric: str) -> np.ndarray:
    return np.array([result[metric] for result in results if result["model"] == model], dtype=float)


def results_table(results: Sequence[Result]) -> str:
    styles = {"mse": ".3f", "mase": ".3f", "crps": ".4f", "coverage": ".1%"}
    rows = [
        [
            f"{result['task']} / {result['horizon']}",
            result["windows"],
            result["model"],
            *(format_figure(math.nan if result[key] is None else result[key], styles[key]) for key in styles),
        ]
        for result in results
    ]
    for model in dict.fromkeys(result["model"] for result in results):
        relative = [format_figure(relative_score(results, model, key)) for key in ("mse", "mase", "crps")]
        coverage = format_figure(figures(results, model, "coverage").mean(), ".1%")
        rows.append(["**relative; mean coverage**", "", model, *relative, coverage])
    return markdown_table(["task / horizon", "windows", "model", "MSE", "MASE", "CRPS", "80% coverage"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that the tasks' paths start from")
    parser.add_argument("--suite", default="open-tasks", help="a YAML file, or a name in configs/suites")
    parser.add_argument("--model", action="append", help="repeat for several (default: bundled)")
    parser.add_argument("--results", type=Path, required=True, help="a JSON file to save to and resume from")
    arguments = parser.parse_args()
    with reported_to_user():
        results = run_suite(
            arguments.suite, arguments.data, arguments.model or ["bundled"], arguments.results
        )
        print(results_table(results))


if __name__ == "__main__":
    main()
