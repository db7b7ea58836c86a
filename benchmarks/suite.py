"""Score models on a YAML list of tasks. Each result is saved as it comes; a second run does only the rest.

python -m benchmarks.suite DATA --suite open-tasks --model bundled --results runs/open-tasks.json
"""

import argparse
import hashlib
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import markdown_table
from timeloom import TimeloomError, evaluate, read_series
from timeloom.errors import reported_to_user
from timeloom.evaluation.scores import format_figure
from timeloom.files import write_json
from timeloom.forecasters.folders import BASELINES, find_folder
from timeloom.recipes import load_recipe
from timeloom.series import SeriesSet

FORMAT_VERSION = 1
BASELINE = "seasonal-naive"

Result = dict[str, Any]  # A score as `evaluate --json` writes it, with its `task`.


@dataclass(frozen=True)
class SuiteTask:
    """A file to score. The options are those of `evaluate`, and `read` holds those of `read_series`."""

    name: str
    file: str
    horizons: tuple[int, ...]
    continued_in: str | None = None  # A file with the next values of the same series, as M4 has.
    split: str | None = None
    stride: int = 1
    windows: int | None = None
    context_length: int | None = None
    season: int | None = None
    scored: tuple[str, ...] = ()
    read: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Suite:
    tasks: tuple[SuiteTask, ...]
    format_version: int = FORMAT_VERSION


def run_suite(suite: str, data: Path, models: Sequence[str], saved: Path | None = None) -> list[Result]:
    """Score seasonal naive and `models` on every task, reusing what `saved` holds for the same inputs."""
    tasks = load_recipe(Suite, suite, kind="suites").tasks
    if len({task.name for task in tasks}) < len(tasks):
        raise TimeloomError(f"{suite}: two tasks have the same name. Give each its own.")
    finished = _read_finished(saved)
    weights = {model: _digest(_model_files(model)) for model in (BASELINE, *models)}
    contents = [_digest(data / name for name in (task.file, task.continued_in) if name) for task in tasks]
    results = []
    for task, content in zip(tasks, contents, strict=True):
        series = cache(lambda task=task: _read_task(task, data))
        for horizon in task.horizons:
            for model, digest in weights.items():
                inputs = [asdict(task) | {"horizons": [horizon]}, content, model, digest]
                key = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
                if key not in finished:
                    finished[key] = _score(task, series(), model, horizon)
                    if saved:
                        write_json(saved, {"format_version": FORMAT_VERSION, "results": finished})
                results.append(finished[key])
    return results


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


def _score(task: SuiteTask, series: SeriesSet, model: str, horizon: int) -> Result:
    options = {
        name: getattr(task, name) for name in ("split", "stride", "windows", "context_length", "scored")
    }
    [score] = evaluate(series, model, horizon, **options)
    return {"task": task.name} | score.to_dict()


def _read_task(task: SuiteTask, data: Path) -> SeriesSet:
    options = {"season": task.season} | task.read
    series = read_series(data / task.file, **options)
    if task.continued_in is None:
        return series
    later = read_series(data / task.continued_in, **options)
    if ([item.id for item in later.items], later.variates) != (
        [item.id for item in series.items],
        series.variates,
    ):
        raise TimeloomError(f"{task.continued_in} must hold the series of {task.file}, in the same order.")
    joined = [
        replace(item, values=np.concatenate([item.values, rest.values], axis=-1))
        for item, rest in zip(series.items, later.items, strict=True)
    ]
    return replace(series, items=joined)


def _model_files(model: str) -> list[Path]:
    if model in BASELINES:
        return []
    folder = find_folder(model)
    return [folder / "config.json", *sorted(folder.glob("*.safetensors"))]


def _digest(files: Iterable[Path]) -> list[str]:
    digests = []
    for path in files:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests


def _read_finished(saved: Path | None) -> dict[str, Result]:
    if saved is None or not saved.exists():
        return {}
    try:
        content = json.loads(saved.read_text(encoding="utf-8"))
        version, results = int(content["format_version"]), dict(content["results"])
    except (ValueError, KeyError, TypeError):
        raise TimeloomError(
            f"{saved} holds something other than a suite's results. Choose another."
        ) from None
    if version > FORMAT_VERSION:
        raise TimeloomError(f"{saved} has format version {version}, which is too new. Upgrade timeloom.")
    return results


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
