"""Run every model on every task of a suite, reusing what an earlier run saved."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from timeloom.errors import TimeloomError, collect_warnings, listed, quoted, suggest, warn, without_notes
from timeloom.evaluation.suites.cache import (
    Result,
    ResultCache,
    code_fingerprint,
    fingerprint,
    installed_version,
    model_fingerprint,
)
from timeloom.evaluation.suites.folder import (
    INDEX,
    REFERENCE,
    FolderTask,
    folder_tasks,
    read_csv,
    read_reference,
)
from timeloom.evaluation.suites.listed import ListedTask, listed_tasks
from timeloom.evaluation.suites.public import BENCHES, PUBLISHED, PublicTask, public_tasks, read_published
from timeloom.evaluation.suites.results import Benchmark
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.migrations import BUNDLED

SuiteTask = FolderTask | ListedTask


def benchmark(
    suite: str | Path,
    models: Any = BUNDLED,
    *,
    tasks: str | Sequence[str] = (),
    earlier: int = 0,
    reference: str | Sequence[str] = (),
    reference_file: str | Path | None = None,
    data: str | Path | None = None,
    results: str | Path | None = None,
    **options: Any,
) -> Benchmark:
    """Score models on every task of a suite, relative to seasonal naive.

    Args:
        suite: A folder with index.csv, a YAML file, or the name of a built-in one.
        models: One or several: names, folders, `Forecaster`s, or anything that `Forecaster` wraps.
        tasks: Only the tasks with these names, which may hold `*`.
        earlier: 1 scores a folder's windows just before the last ones, which serve to choose settings.
        reference: Models of the folder's reference.csv to compare with. Of published.csv, the default is all.
        reference_file: A file to read in place of those.
        data: The folder that a YAML suite's paths start from.
        results: A JSON file to save to and resume from. A model given as an object is always scored anew.
        **options: For each forecast: `use_covariates`, `bounds`, `holidays` and `context_length`.

    Returns:
        The scores of each task and model, with their means and comparisons. It prints as tables.

    Example:
        >>> result = benchmark("suite", ["bundled", "ets"])
        >>> result.summary()[["group", "model", "sql", "covered"]]
    """
    chosen = choose_tasks(suite, _several(tasks), data, earlier)
    models = [each if isinstance(each, str | Path) else as_forecaster(each) for each in _several(models)]
    models, references = list(dict.fromkeys(models)), list(dict.fromkeys(_several(reference)))
    names = [str(model) if isinstance(model, str | Path) else model.name for model in models]
    _require_distinct([*names, *references], "Two models are")
    others = _other_scores(suite, reference_file, references, chosen)

    weights = dict(zip(names, map(model_fingerprint, models), strict=True))  # A typo fails before the work.
    saved = ResultCache(Path(results) if results else None)
    baselines = score_baselines(chosen, saved)
    scorable = scorable_tasks(chosen, baselines, suite)
    rows = [
        {"task": task.name, "model": name, **relative_scores(task, result, baselines[task.name])}
        for name, model in zip(names, models, strict=True)
        for task, result in zip(scorable, score_model(model, scorable, saved, **options), strict=True)
    ]
    scores = pd.concat([pd.DataFrame(rows), *others], ignore_index=True)
    scores = scores[scores["task"].isin([task.name for task in scorable])].reset_index(drop=True)
    loss, by_name = chosen[0].loss, {task.name: task for task in scorable}
    naive = scores["task"].map(lambda name: baselines[name][loss])
    scores[loss] = scores[loss].fillna(scores["absolute"] / naive)
    scores["known_covariates"] = [baselines[name]["known_covariates"] for name in scores["task"]]
    scores["fingerprint"] = [by_name[name].fingerprint for name in scores["task"]]
    if isinstance(chosen[0], PublicTask):
        scores.insert(0, "bench", [BENCHES[by_name[name].bench] for name in scores["task"]])
    record = {
        "suite": str(suite),
        "version": installed_version("timeloom"),
        "code_fingerprint": code_fingerprint(),
        "data_fingerprint": fingerprint([task.fingerprint for task in scorable]),
        "model_fingerprints": weights,
        "earlier": earlier,
        "options": options,
    }
    return Benchmark(scores, loss, record)


def find_tasks(suite: str | Path, data: str | Path | None = None, earlier: int = 0) -> Sequence[SuiteTask]:
    if earlier < 0:
        raise TimeloomError(f"--earlier must be 0 or more, not {earlier}.")
    tasks: Sequence[SuiteTask]
    if Path(suite).is_dir():
        is_public = (index := Path(suite, INDEX)).is_file() and "bench" in read_csv(index, ())
        tasks = (public_tasks if is_public else folder_tasks)(Path(suite), earlier)
    elif earlier:
        raise TimeloomError(f"--earlier is for a suite folder, and {suite} is not one.")
    else:
        tasks = listed_tasks(suite, Path(data) if data else None)
    if not tasks:
        raise TimeloomError(f"{suite} lists no task. Add one.")
    _require_distinct([task.name for task in tasks], f"{suite}: two tasks are")
    return tasks


def _other_scores(
    suite: str | Path, file: str | Path | None, models: Sequence[str], tasks: Sequence[Any]
) -> list[pd.DataFrame]:
    if isinstance(tasks[0], PublicTask):
        if models and tasks[0].earlier:
            raise TimeloomError(
                "Published scores are of the last windows. Leave out --earlier or --reference."
            )
        published = Path(file or Path(suite, PUBLISHED))
        is_wanted = models or file or (published.exists() and not tasks[0].earlier)
        return [read_published(published, models, tasks)] if is_wanted else []
    if models and not Path(suite).is_dir():
        raise TimeloomError(f"{suite}: only a suite folder has reference scores. Use --model instead.")
    return [read_reference(Path(file or Path(suite, REFERENCE)), models, tasks)] if models else []


def score_baselines(tasks: Sequence[SuiteTask], saved: ResultCache) -> dict[str, Result]:
    return {
        task.name: saved.get([task.fingerprint], partial(score_alone, task, task.baseline)) for task in tasks
    }


def scorable_tasks(tasks: Sequence[SuiteTask], baselines: dict[str, Result], suite: str | Path) -> list[Any]:
    scorable = [task for task in tasks if all(map(baselines[task.name].get, ("mase", task.loss)))]
    if left_out := [task.name for task in tasks if task not in scorable]:
        message = (
            f"{suite}: seasonal naive has no error, or there is no window to score, in {listed(left_out)}"
        )
        if not scorable:
            raise TimeloomError(f"{message}. Check the horizon and the number of windows.")
        warn(f"{message}. Left out.")
    return scorable


def score_model(
    model: Any, tasks: Sequence[SuiteTask], saved: ResultCache, **options: Any
) -> Iterator[Result]:
    """A named model is loaded only if a result is missing. "linear" is left for each task to fit."""
    load = cache(lambda: model if model == "linear" else as_forecaster(model))
    weights, settings = model_fingerprint(model), {name: _plain(value) for name, value in options.items()}
    for task in tqdm(tasks, desc=getattr(model, "name", model), unit="task", leave=False, disable=None):
        compute = partial(lambda task: score_alone(task, load(), **options), task)
        yield saved.get([task.fingerprint, weights, settings], compute) if weights else compute()


def score_alone(task: SuiteTask, model: Any, **options: Any) -> Result:
    """Errors and warnings name the task."""
    began, began_cpu = time.perf_counter(), time.process_time()
    try:
        with collect_warnings() as said, without_notes():
            result = task.score(model, **options)
    except TimeloomError as error:
        raise TimeloomError(f"{task.name}: {error}") from error
    for message, category in dict.fromkeys((str(each), type(each)) for each in said):
        warn(f"{task.name}: {message.removeprefix(f'{task.name}: ')}", category)
    return result | {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - began_cpu}


def _plain(option: Any) -> Any:
    """An option in a form that can be hashed. The frame of a user's holidays is the one that needs it."""
    return option.to_csv() if isinstance(option, pd.DataFrame) else repr(option)


def relative_scores(task: SuiteTask, result: Result, baseline: Result) -> dict[str, Any]:
    def figure(name: str) -> float:
        return math.nan if result.get(name) is None else result[name]

    ratios = {name: figure(name) / baseline[name] for name in ("mase", task.loss)}
    plain = {name: figure(name) for name in ("covered", "negative", "seconds", "cpu_seconds")}
    return {**ratios, **plain, "absolute": figure(task.loss)}


def choose_tasks(
    suite: str | Path, patterns: Sequence[str], data: str | Path | None, earlier: int
) -> list[Any]:
    tasks = find_tasks(suite, data, earlier)

    def matches(task: SuiteTask, pattern: str) -> bool:
        return task.name == pattern or any(fnmatchcase(task.name, pattern + end) for end in ("", " / *"))

    for pattern in patterns:
        if not any(matches(task, pattern) for task in tasks):
            names = [task.name for task in tasks]
            raise TimeloomError(f"{suite} has no task {quoted(pattern)}. {suggest(pattern, names)}")
    return [task for task in tasks if not patterns or any(matches(task, pattern) for pattern in patterns)]


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _require_distinct(names: Sequence[str], subject: str) -> None:
    if repeated := [name for position, name in enumerate(names) if name in names[:position]]:
        raise TimeloomError(f"{subject} named {quoted(repeated[0])}. Give each its own name.")
