"""Run every model on every task of a suite, reusing what an earlier run saved."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from timeloom.errors import TimeloomError, TimeloomWarning, listed, quoted, suggest
from timeloom.evaluation.suites.entrants import Entrant
from timeloom.evaluation.suites.fingerprints import code_fingerprint, fingerprint, installed_version
from timeloom.evaluation.suites.folder import FolderTask, folder_tasks
from timeloom.evaluation.suites.listed import ListedTask, listed_tasks
from timeloom.evaluation.suites.reference import REFERENCE, read_reference
from timeloom.evaluation.suites.results import Benchmark
from timeloom.evaluation.suites.saved import Result, SavedResults
from timeloom.forecasters import Forecaster
from timeloom.forecasters.folders import BUNDLED

Task = FolderTask | ListedTask
Model = str | Path | Forecaster


def benchmark(
    suite: str | Path,
    models: Model | Sequence[Model] = BUNDLED,
    *,
    tasks: str | Sequence[str] = (),
    earlier: int = 0,
    reference: str | Sequence[str] = (),
    reference_file: str | Path | None = None,
    data: str | Path | None = None,
    results: str | Path | None = None,
    **options: Any,
) -> Benchmark:
    """Score models on a suite folder or a YAML suite, relative to seasonal naive.

    Args:
        tasks: Only the tasks with these names, which may hold `*`.
        earlier: 1 scores a folder's windows just before the last ones, which serve to choose settings.
        reference: Models of the folder's reference.csv, or of `reference_file`, to compare with.
        data: The folder that a YAML suite's paths start from.
        results: A JSON file to save to and resume from. A model given as an object is always scored anew.
        **options: Keywords for each forecast, such as `use_covariates=False` or `bounds=None`.
    """
    chosen = _choose(find_tasks(suite, data, earlier), _several(tasks), suite)
    entrants = [Entrant(model, options) for model in dict.fromkeys(_several(models))]
    references = list(dict.fromkeys(_several(reference)))
    _require_distinct([*(entrant.name for entrant in entrants), *references], "Two models are")
    others = []
    if references:
        if not Path(suite).is_dir():
            raise TimeloomError(f"{suite}: only a suite folder has reference scores. Use --model instead.")
        others = [read_reference(Path(reference_file or Path(suite) / REFERENCE), references, chosen)]

    weights = {entrant.name: entrant.fingerprint() for entrant in entrants}  # A typo fails before the work.
    saved = SavedResults(Path(results) if results else None)
    baselines = score_baselines(chosen, saved)
    scorable = [task for task in chosen if baselines[task.name]["mase"] and baselines[task.name][task.loss]]
    if left_out := [task.name for task in chosen if task not in scorable]:
        message = (
            f"{suite}: seasonal naive has no error, or there is no window to score, in {listed(left_out)}"
        )
        if not scorable:
            raise TimeloomError(f"{message}. Check the horizon and the number of windows.")
        warnings.warn(f"{message}. Left out.", TimeloomWarning, stacklevel=2)

    rows = []
    while entrants:  # One model in memory at a time.
        entrant = entrants.pop(0)
        weights[entrant.name] = entrant.fingerprint()
        for task, result in zip(scorable, score_entrant(entrant, scorable, saved), strict=True):
            rows.append(_relative(task, entrant.name, result, baselines[task.name]))
    scores = pd.concat([pd.DataFrame(rows), *others], ignore_index=True)
    scores = scores[~scores["task"].isin(left_out)].reset_index(drop=True)
    scores["known_covariates"] = [baselines[name]["known_covariates"] for name in scores["task"]]
    scores["fingerprint"] = scores["task"].map({task.name: task.fingerprint for task in scorable})
    record = {
        "suite": str(suite),
        "version": installed_version("timeloom"),
        "code_fingerprint": code_fingerprint(),
        "data_fingerprint": fingerprint([task.fingerprint for task in scorable]),
        "model_fingerprints": weights,
        "earlier": earlier,
        "options": options,
    }
    return Benchmark(scores, chosen[0].loss, record)


def find_tasks(suite: str | Path, data: str | Path | None = None, earlier: int = 0) -> Sequence[Task]:
    if earlier < 0:
        raise TimeloomError(f"--earlier must be 0 or more, not {earlier}.")
    tasks: Sequence[Task]
    if Path(suite).is_dir():
        tasks = folder_tasks(Path(suite), earlier)
    elif earlier:
        raise TimeloomError(f"--earlier is for a suite folder, and {suite} is not one.")
    else:
        tasks = listed_tasks(suite, Path(data) if data else None)
    if not tasks:
        raise TimeloomError(f"{suite} lists no task. Add one.")
    _require_distinct([task.name for task in tasks], f"{suite}: two tasks are")
    return tasks


def score_baselines(tasks: Sequence[Task], saved: SavedResults) -> dict[str, Result]:
    results = {}
    for task in tasks:
        with _speaking_of(task):
            results[task.name] = saved.get([task.fingerprint], task.score_baseline)
    return results


def score_entrant(entrant: Entrant, tasks: Sequence[Task], saved: SavedResults) -> Iterator[Result]:
    weights = entrant.fingerprint()
    options = {name: _plain(value) for name, value in entrant.options.items()}
    for task in tqdm(tasks, desc=entrant.name, unit="task", leave=False, disable=None):
        with _speaking_of(task):
            if weights is None:
                result = task.score(entrant)
            else:
                result = saved.get([task.fingerprint, weights, options], partial(task.score, entrant))
        yield result


def _plain(option: Any) -> Any:
    """An option in a form that can be hashed. The frame of a user's holidays is the one that needs it."""
    return option.to_csv() if isinstance(option, pd.DataFrame) else repr(option)


def _relative(task: Task, model: str, result: Result, baseline: Result) -> dict[str, Any]:
    def figure(name: str) -> float:
        return float("nan") if result.get(name) is None else result[name]

    ratios = {name: figure(name) / baseline[name] for name in ("mase", task.loss)}
    plain = {name: figure(name) for name in ("covered", "negative", "seconds", "cpu_seconds")}
    return {"task": task.name, "model": model, **ratios, **plain}


def _choose(tasks: Sequence[Task], patterns: Sequence[str], suite: str | Path) -> list[Any]:
    def matches(task: Task, pattern: str) -> bool:
        return task.name == pattern or any(fnmatchcase(task.name, pattern + end) for end in ("", " / *"))

    for pattern in patterns:
        if not any(matches(task, pattern) for task in tasks):
            names = [task.name for task in tasks]
            raise TimeloomError(f"{suite} has no task {quoted(pattern)}. {suggest(pattern, names)}")
    return [task for task in tasks if not patterns or any(matches(task, pattern) for pattern in patterns)]


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | Path | Forecaster) else list(given)


def _require_distinct(names: Sequence[str], subject: str) -> None:
    if repeated := [name for position, name in enumerate(names) if name in names[:position]]:
        raise TimeloomError(f"{subject} named {quoted(repeated[0])}. Give each its own name.")


@contextmanager
def _speaking_of(task: Task) -> Iterator[None]:
    """Name the task in errors and warnings, and hide the notes on how its frames were read."""
    logger = logging.getLogger("timeloom")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TimeloomWarning)
            yield
    except TimeloomError as error:
        raise TimeloomError(f"{task.name}: {error}") from error
    finally:
        logger.setLevel(level)
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warnings.warn(f"{task.name}: {message.removeprefix('the data frame: ')}", category, stacklevel=4)
