"""The one pipeline: members → their stored forecasts → a gate → a checkpoint."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import indent
from typing import Any, NamedTuple

import numpy as np

from fuse.corpus import fit_on_corpus
from fuse.members import make_member, make_members, name_members, refuse_replacing
from fuse.plots import save_plots
from fuse.recipe import CorpusRecipe, FuseRecipe, load_fuse_recipe
from fuse.step_gate import tune
from fuse.store import Store
from fuse.tasks import FusionTask, plan_tasks
from fuse.window_gate import fit_window_gate, require_same_members
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError, warn_once
from timeloom.forecasters import Forecaster
from timeloom.forecasters.columns import with_known
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.fusion.built_in import PLAIN
from timeloom.forecasters.fusion.members import COPIES, Member, model_files
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.loading import load_method
from timeloom.migrations import BUNDLED
from timeloom.recipes import RecipeSource, load_recipe, plain
from timeloom.series import SeriesSet
from timeloom.training.checkpoint import publishing, write_model_files
from timeloom.training.ranks import Ranks
from timeloom.training.saves import claim_run, holding
from timeloom.training.windows import read_files

_NEEDS = {
    "network": "nothing: it is in these weights",
    "built-in": "timeloom, or it is dropped with a warning",
    "object": "to be supplied: `fuse.load_fused(folder, {name: model})`",
    "saved": "to be supplied in the same way, or it is dropped with a warning",
}


@dataclass(frozen=True)
class FusionResult:
    """What `fuse` made.

    Attributes:
        model: The gate with its members, which `Forecaster` takes.
        comparisons: How it scored: one for each file with the paper's gate, else one in all. Print them.
    """

    model: Any
    comparisons: list[Any]


class _Job(NamedTuple):
    wanted: Mapping[str, Any]  # The members to make.
    fit: Callable[..., Any]  # From the members and a store to the model, its comparisons and its metrics.
    recipe: Any
    tasks: Sequence[FusionTask] = ()
    context: int | None = None  # If every member reads the same past.


@warn_once()
def fuse(
    files: Any,
    models: Any = None,
    *,
    horizon: int | Sequence[int] | None = None,
    context: int | None = None,
    split: str | Sequence[str] | None = None,
    known: str | Sequence[str] | None = None,
    output: str | Path | None = None,
    with_zoo: bool = False,
    fusor: str | Path | None = None,
    ablation: bool = False,
    store: str | Path | None = None,
    recipe: RecipeSource | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> FusionResult:
    """Train a gate that blends several models' forecasts, and put it with them in one checkpoint.

    Args:
        files: A file, a data frame or a `SeriesSet`, or a list of them. A folder is a corpus of data sets,
            and takes only `output`, `store`, `recipe` and `overrides`.
        models: A list, or a mapping by name, of whatever a `Forecaster` can be made from, "linear", tables
            of saved forecasts and names in the recipe's zoo. By default, the recipe's members.
        horizon: The steps to forecast: one for all files, or one for each.
        context: The past that the members read.
        split: The training, validation and test parts, such as "0.7,0.1,0.2".
        known: The covariates that are known in advance, whose effects every member then gets.
        output: The checkpoint's folder. The same call again repeats no finished forecast.
        with_zoo: Take the recipe's members besides `models`.
        fusor: A fused checkpoint. A per-step one such as "fused" is tuned, and gains `models`. The gate of
            any other is used as it is.
        ablation: Also score a gate without each group of features.
        store: Where the members' forecasts are kept, if not in `output`.
        recipe: A recipe's name, path or mapping.
        overrides: Its dotted keys, such as `{"data.stride": 4}`.

    Returns:
        The fused model, and its scores beside those of its members.

    Example:
        >>> result = fuse("load.csv", ["bundled", "linear"], horizon=24, output="runs/small")
        >>> print(result.comparisons[0])
    """
    data, ranks = {"horizon": horizon, "context": context, "split": split}, Ranks()
    if isinstance(files, str | Path) and Path(files).is_dir():
        flags = {"model": models, "known": known, "with-zoo": with_zoo, "fusor": fusor, "ablation": ablation}
        if flag := next((name for name, value in (data | flags).items() if value), None):
            raise TimeloomError(
                f"{files} is a folder, so it is read as a corpus, which takes no --{flag}. "
                "Give files, or use --config and --set."
            )
        job = _on_corpus(Path(files), load_recipe(CorpusRecipe, recipe or FUSED, "fusors", overrides))
    elif ranks.count > 1:
        raise TimeloomError(
            "fusing files runs in one process. Start it with python, and not with a launcher."
        )
    else:
        given = {f"data.{key}": value for key, value in data.items() if value is not None}
        settings = load_fuse_recipe(recipe, {**(overrides or {}), **given})
        longest = max(np.atleast_1d(settings.data.horizon or 0).tolist()) or None
        series = [with_known(each, known) for each in read_files(files, "fuse", longest)]
        job = _on_files(series, name_members(models), settings, with_zoo, fusor, ablation)

    with ExitStack() as stack:
        folder = Path(output or stack.enter_context(TemporaryDirectory(prefix="timeloom-")))
        refuse_replacing(folder, [fusor, getattr(job.recipe, "fusor", None), *job.wanted.values()])
        stack.enter_context(holding(folder, ranks))
        # A folder belongs to one task. Its members may change, and its files may grow.
        horizons, columns = [each.horizon for each in job.tasks], [each.series.variates for each in job.tasks]
        task = {"horizon": horizons or None, "columns": columns or None}
        ranks.on_main(lambda: claim_run(folder, "fuse", task))
        zoo = getattr(job.recipe, "zoo", {})
        members = make_members(job.wanted, zoo, job.tasks, folder / "zoo", job.context)
        forecasts = stack.enter_context(closing(Store(Path(store or folder / "store"))))
        model, comparisons, metrics = job.fit(members, forecasts)
        if output:
            ranks.on_main(lambda: write_fused(folder, model, comparisons, metrics, job.recipe))
    return FusionResult(model, comparisons)


def load_fused(name_or_path: str | Path, members: Mapping[str, Any] | None = None) -> Forecaster:
    """Load a fused checkpoint with the members that it cannot hold.

    Args:
        name_or_path: Its folder, name or Hub id.
        members: By name, whatever a `Forecaster` can be made from. With None, it goes without that member.

    Returns:
        A forecaster. A member that is missing or unknown is an error that names it.

    Example:
        >>> load_fused("runs/fused", {"mine": my_model}).predict(past, 24)
    """
    supplied = {name: Member(None) if m is None else make_member(m) for name, m in (members or {}).items()}
    return Forecaster(_load_fusor(name_or_path, supplied), name=str(name_or_path))


def write_fused(
    folder: Path, model: Any, comparisons: Sequence[Any], metrics: Any, recipe: Any = None
) -> None:
    config = model.config
    rows = [f"| {name} | {_NEEDS[config.members[name]['kind']]} |\n" for name in config.member_names]
    scores = "".join(f"\n{indent(str(each), '    ')}\n" for each in comparisons)
    recipe = recipe and _without_paths(plain(recipe))
    with publishing(folder) as stage:
        write_model_files(model, stage, recipe, metrics, model.state_dict().items())
        with (stage / "README.md").open("a", encoding="utf-8") as card:
            card.write("".join(["\n## Members\n\n| member | needs |\n| --- | --- |\n", *rows, scores]))
        for name in config.names_of("built-in"):
            if (copy := config.members[name]["model"]).startswith(f"{COPIES}/"):
                source = model.attached[name].member.folder
                for file in filter(Path.is_file, [*model_files(source), *source.glob(f"{COPIES}/**/*")]):
                    target = stage / copy / file.relative_to(source)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)
        if comparisons and isinstance(model, FusorModel):
            save_plots(comparisons, model.gate.weight.detach().numpy(), stage)


def _on_corpus(corpus: Path, recipe: CorpusRecipe) -> _Job:
    start = _load_fusor(recipe.fusor) if recipe.fusor else None
    if start and not isinstance(start, StepFusor):
        raise TimeloomError(f'{recipe.fusor} has the paper\'s gate. Give "fused", or what was made from it.')
    return _Job(recipe.others or {PLAIN: recipe.model}, partial(fit_on_corpus, corpus, recipe, start), recipe)


def _on_files(
    files: Sequence[SeriesSet],
    wanted: dict[str, Any],
    recipe: FuseRecipe,
    with_zoo: bool,
    fusor: str | Path | None,
    ablation: bool,
) -> _Job:
    if fusor is not None and ablation:
        raise TimeloomError("--ablation trains fusors, and --fusor takes a trained one. Give one of the two.")
    start = None if fusor is None else _load_fusor(fusor)
    trained = getattr(start, "model", None)
    if with_zoo or not (wanted or isinstance(start, StepFusor)):
        wanted = name_members(trained.config.member_names if trained else recipe.members) | wanted
    if len(wanted) < 2 and not isinstance(start, StepFusor):
        raise TimeloomError("fusing needs two members or more. Give another --model, or add --with-zoo.")
    if trained:
        require_same_members(list(wanted), trained)
        wanted, recipe = _as_trained(wanted, recipe, trained.config)
    tasks = plan_tasks(files, recipe.data)
    sources = tuple(str(each) if isinstance(each, str | Path) else name for name, each in wanted.items())
    if isinstance(start, StepFusor):
        return _Job(wanted, partial(tune, start, tasks), replace(recipe, members=sources), tasks)
    recipe = replace(recipe, members=sources, data=replace(recipe.data, context=tasks[0].context))
    fit = partial(fit_window_gate, tasks, recipe, trained, ablation)
    return _Job(wanted, fit, recipe, tasks, tasks[0].context)


def _as_trained(wanted: Mapping[str, Any], recipe: FuseRecipe, config: Any) -> tuple[Any, FuseRecipe]:
    """A trained gate's order of members, its context, and the model that was bundled when it learned."""

    def then(model: Any) -> Any:
        return getattr(config, "bundled", BUNDLED) if isinstance(model, str) and model == BUNDLED else model

    return {name: then(wanted[name]) for name in config.member_names}, replace(
        recipe,
        zoo={name: replace(each, base=then(each.base)) for name, each in recipe.zoo.items()},
        data=replace(recipe.data, context=recipe.data.context or config.context_length),
        fusor=replace(recipe.fusor, each_variate=config.each_variate),
    )


def _without_paths(value: Any) -> Any:
    """A checkpoint is made to be shared. A path outside the working folder keeps only its last part."""
    if isinstance(value, dict):
        return {key: _without_paths(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_without_paths, value))
    if isinstance(value, str) and (path := Path(value)).is_absolute():
        return str(path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else path.name
    return value


def _load_fusor(name_or_path: str | Path, supplied: Mapping[str, Member] | None = None) -> Any:
    device = None if supplied is not None else str(Ranks().device)
    method = load_method(name_or_path, device, members=supplied)
    if not (isinstance(method, StepFusor) or isinstance(getattr(method, "model", None), FusorModel)):
        raise TimeloomError(
            f"{name_or_path} is not a fused checkpoint. Give the --output of `timeloom fuse`."
        )
    return method
