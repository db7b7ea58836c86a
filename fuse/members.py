"""From what a user names or hands over to the members of a fusion. Those of the zoo are trained here."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from adapt import adapt, train_from_scratch
from fuse.recipe import ZooEntry
from fuse.tasks import FusionTask
from modeling.base import DECILES
from modeling.fusor.baselines import LinearConfig, LinearModel, SeasonalNaiveConfig, SeasonalNaiveModel
from timeloom.errors import TimeloomError, note_logger, warn
from timeloom.evaluation.saved_forecasts import read_forecasts
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported.runtime import Bundled
from timeloom.forecasters.folders import BASELINES, find_folder
from timeloom.forecasters.forecaster import Forecaster, as_forecaster, shortest
from timeloom.forecasters.foreign import Chronos
from timeloom.forecasters.fusion.members import COPIES, Member, digest, model_files
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.naive import Naive, SeasonalNaive
from timeloom.forecasters.statistical import Statistical
from timeloom.migrations import BUNDLED
from timeloom.recipes import BUILT_IN
from timeloom.series import SeriesSet
from timeloom.series.digests import digest_series
from timeloom.series.reading import load_table, start_reading
from timeloom.training.ranks import Ranks

logger = note_logger(__name__)

LONGEST_NAIVE_PAST = 8192  # Or four seasons. A network must name its context.


def name_members(models: Any) -> dict[str, Any]:
    """A mapping is kept. Otherwise a member goes by its name, its folder's or file's, or its class's."""
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    models = models if isinstance(models, list | tuple) else [] if models is None else [models]
    return _distinct([(_name_of(model), model) for model in models])


def named_by_flags(flags: Sequence[str]) -> dict[str, Any]:
    """From each `--model [NAME=]M`."""
    is_named = {flag: "=" in flag and not Path(flag).exists() for flag in flags}
    return _distinct([flag.split("=", 1) if is_named[flag] else (_name_of(flag), flag) for flag in flags])


def make_members(
    wanted: Mapping[str, Any],
    zoo: Mapping[str, ZooEntry],
    tasks: Sequence[FusionTask],
    folder: Path,
    context: int | None,
) -> dict[str, Member]:
    """Those that need no training are made first, so that a mistyped name is found at once."""
    entries = {name: zoo[model] for name, model in wanted.items() if isinstance(model, str) and model in zoo}
    members = {name: make_member(wanted[name], tasks, context) for name in wanted if name not in entries}
    for name, entry in entries.items():
        if entry.method and len(tasks) > 1:
            warn(f"{entry.base} adapted by {entry.method} is left out, since adapting takes one file.")
        else:
            logger.info('Making the member "%s".', name)
            members[name] = make_member(train_member(entry, tasks, folder), tasks, context)
    return {name: members[name] for name in wanted if name in members}


def make_member(model: Any, tasks: Sequence[FusionTask] = (), context: int | None = None) -> Member:
    """From a name, a folder, a table of forecasts, or whatever a `Forecaster` wraps.

    A closed form becomes a network, so that a checkpoint can hold it. `context` limits what it reads.
    """
    source = folder = None
    if isinstance(model, str) and model == "linear" and tasks:
        training = [values[task.counted] for task in tasks for values in task.training]
        model = Linear.fit(training, max(task.horizon for task in tasks), tasks[0].context)
    elif isinstance(model, str | Path) and model not in BASELINES:
        if Path(model).is_file() and model != BUNDLED:
            return Member(None, table=(Path(model), _read_table(Path(model), tasks)))
        folder = find_folder(model)
        source = None if folder == Path(model).expanduser() else str(model)
        model = Forecaster.from_pretrained(model, device=str(Ranks().device))
    forecaster = as_forecaster(model)
    method, season, limit = forecaster.method, forecaster.season, shortest(forecaster.context_length, context)
    seasons = [season] if season else [task.series.season for task in tasks]
    if isinstance(method, Bundled):
        source, folder = method.source, method.folder
    elif isinstance(method, Linear):
        steps, horizon = method.weights.shape
        shape = {"context_length": steps, "prediction_length": horizon}
        linear = LinearModel(LinearConfig(**shape, quantile_levels=DECILES))
        linear.set_solution(torch.from_numpy(method.weights), torch.from_numpy(method.error_deciles))
        method = Checkpoint(linear.eval())
    elif isinstance(method, Naive) or (isinstance(method, SeasonalNaive) and seasons):
        seasons = [1] if isinstance(method, Naive) else sorted(set(seasons))
        steps = limit or max(LONGEST_NAIVE_PAST, 4 * seasons[-1])
        config = SeasonalNaiveConfig(seasons, context_length=steps, quantile_levels=DECILES)
        method = Checkpoint(SeasonalNaiveModel(config).eval())
    elif isinstance(method, Statistical | SeasonalNaive):
        source, season = method.name, max(seasons, key=seasons.count, default=None)
        if context and len(set(seasons)) > 1:
            warn(f'The files have different seasons, and "{source}" takes {season} for all. Pass --season.')
    return Member(method, source, folder, season, limit)


def refuse_replacing(output: Path, models: Iterable[Any]) -> None:
    """A checkpoint that is read must not be the one that is written, or lie inside its `members`."""
    for model in (Path(each).expanduser() for each in models if isinstance(each, str | Path)):
        is_inside = model.resolve().is_relative_to(output.resolve() / COPIES)
        if model.is_dir() and output.exists() and (is_inside or model.samefile(output)):
            raise TimeloomError(
                f"{model} is an input, and the new model would replace it. Choose another --output."
            )


def fingerprint(member: Member) -> str | None:
    """It changes whenever the member's forecasts may, timeloom's code aside. None if nothing tells."""
    model: Any = getattr(member.method, "model", member.method)
    parts: list[Any]
    if member.table:
        parts = [member.table[0]]
    elif member.folder:
        package = isinstance(member.method, Chronos) and version("chronos-forecasting")
        parts = [*model_files(member.folder), package]
    elif member.source:
        parts = [member.source, version("statsforecast")]
    elif isinstance(member.method, Checkpoint):
        weights = (each.cpu().flatten().contiguous() for each in model.state_dict().values())
        parts = [model.config.to_json_string(), *(each.view(torch.uint8).numpy() for each in weights)]
    elif getattr(model, "fingerprint", None) is not None:
        parts = [type(model).__qualname__, str(model.fingerprint)]
    else:
        return None
    return digest(*parts, member.season, member.context_length)


def train_member(entry: ZooEntry, tasks: Sequence[FusionTask], zoo: Path) -> Path:
    """The member's checkpoint inside `zoo`, named after all that decides it. An unfinished one resumes."""
    files, splits = [task.series for task in tasks], [str(task.split) for task in tasks]
    scored = sorted({task.series.variates[row] for task in tasks for row in task.scored})
    shape: dict[str, Any] = {"context": tasks[0].context, "horizon": max(task.horizon for task in tasks)}
    name = entry.architecture or entry.method
    sources = sorted((BUILT_IN / ("adapt" if entry.method else "train")).glob("*.yaml"))
    sources += model_files(find_folder(entry.base)) if entry.method else []
    data = [(digest_series(each), each.season) for each in files]
    folder = zoo / f"{name}-{digest(entry, scored, splits, shape, data, *sources)[:12]}"
    if (folder / "config.json").exists():
        return folder
    overrides = {"training.trackers": [], "training.keep_saves": 1, "data.scored": scored}
    overrides |= ({"training.steps": entry.steps} if entry.steps else {}) | entry.overrides
    shared = {"overrides": overrides, "output": folder, **shape}
    if entry.method:
        # The gate learns from the validation part, so no member may have trained on it.
        overrides |= {"regression.covariates": False, "periods": 1, "retrain": False}
        overrides.setdefault("criterion", "mse")
        adapt(files[0], entry.method, model=entry.base, split=splits[0], **shared)
    else:
        train_from_scratch(files, name, split=splits, quantiles=True, **shared)
    return folder


def _read_table(path: Path, tasks: Sequence[FusionTask]) -> dict[Any, Any]:
    columns: Any = load_table(path, start_reading(path, {"header": True})) if len(tasks) > 1 else ["file"]
    if not isinstance(columns, SeriesSet) and "file" not in columns:
        raise TimeloomError(f'{path} lacks "file". With several data files, that column names each row\'s.')
    found = {task.series: read_forecasts(path, task.series) for task in tasks}
    if any(len(each) != 1 for each in found.values()):
        raise TimeloomError(f"{path} must hold the forecasts of one model, at one horizon. Save each apart.")
    return {series: saved for series, [saved] in found.items()}


def _distinct(pairs: Sequence[Any]) -> dict[str, Any]:
    if repeated := ", ".join(name for name, count in Counter(name for name, _ in pairs).items() if count > 1):
        raise TimeloomError(f"several members are called {repeated}. Name each, as in --model NAME=FOLDER.")
    return dict(pairs)


def _name_of(model: Any) -> str:
    if isinstance(model, str | Path):
        path = Path(model)
        return path.stem if path.is_file() else path.resolve().name
    return _name_of(model.name) if isinstance(model, Forecaster) else Forecaster(model).name
