"""From files and members to a fused checkpoint."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fuse.checkpoint import assemble, load_fusor, write_fused
from fuse.comparison import FUSOR, compare
from fuse.gated.saving import write_gated
from fuse.gated.sources import as_source, is_gated, load_gated_fusor
from fuse.gated.tuning import tune
from fuse.members import Member, fit_linear, make_member, name_members
from fuse.metaset import MetaSet, collect
from fuse.plots import save_plots
from fuse.recipe import FuseRecipe, ZooEntry, load_fuse_recipe
from fuse.store import Store
from fuse.tasks import Task, plan_tasks
from fuse.training import ablate, train_gate
from fuse.zoo import train_member
from modeling.fusor.model import FusorModel
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.forecasters.columns import with_known
from timeloom.forecasters.folders import BUNDLED, FIRST_BUNDLED
from timeloom.recipes import RecipeSource
from timeloom.series import SeriesSet
from timeloom.training.outputs import claim_run
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding
from timeloom.training.windows import read_files

logger = logging.getLogger(__name__)

# Trains a member of the zoo inside a folder and returns it, or None if it does not suit these files.
Trainer = Callable[[ZooEntry, Sequence[Task], Path], Any]


@dataclass(frozen=True)
class FusionResult:
    model: Any  # A `FusorModel`, or what a gated fusor was tuned to. `Forecaster` takes either.
    comparisons: list[Any]  # One for each file, or one for a gated fusor. Printing one gives its table.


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
    trainer: Trainer | None = None,
) -> FusionResult:
    """Fuse `models` on a file, a data frame or a `SeriesSet`, or jointly on a list of them.

    `models` is a list, or a mapping by name, of whatever a `Forecaster` can be made from, "linear", tables of
    saved forecasts and names in the recipe's zoo. With none, or `with_zoo`, the recipe's members are taken.
    Those of the zoo are trained first, by `trainer` if one is given. `fusor` names a fused checkpoint whose
    gate is used as it is, or a gated one such as "fused", which is tuned and gains `models`.
    `output` ends as a checkpoint, and the same call repeats no finished forecast.

    `known` names the covariates that are known in advance, whose effects every member then gets.
    """
    named = {"data.horizon": horizon, "data.context": context, "data.split": split}
    given = {**(overrides or {}), **{key: value for key, value in named.items() if value is not None}}
    settings, ranks = load_fuse_recipe(recipe, given), Ranks()
    if ranks.count > 1:
        raise TimeloomError("fusing runs in one process. Start it with python, and not with a launcher.")
    if fusor is not None and ablation:
        raise TimeloomError("--ablation trains fusors, and --fusor takes a trained one. Give one of the two.")
    if fusor is not None and is_gated(fusor):
        series = [with_known(each, known) for each in read_files(files, "fuse")]
        wanted = name_members(list(settings.members) if with_zoo else []) | name_members(models or [])
        return _tune_gated(fusor, series, wanted, settings, output, store, trainer or train_member)
    trained = None if fusor is None else load_fusor(fusor)
    if trained is not None:
        settings = replace(
            settings,
            data=replace(settings.data, context=settings.data.context or trained.config.context_length),
            fusor=replace(settings.fusor, each_variate=trained.config.each_variate),
        )
    wanted = _wanted_members(models, with_zoo, settings, trained)
    if trained is not None and trained.config.format_version == 1:
        wanted, settings = _as_in_version_1(wanted, settings)
    tasks = plan_tasks([with_known(each, known) for each in read_files(files, "fuse")], settings.data)

    with ExitStack() as stack:
        folder = _enter_folder(stack, output, tasks)
        members = _make_members(wanted, settings, tasks, trainer or train_member, folder / "zoo")
        forecasts = Store(Path(store) if store else folder / "store")
        each_variate = settings.fusor.each_variate

        validations = [collect(forecasts, task, task.validation, members, each_variate) for task in tasks]
        _forget_afterwards(stack, validations, members)
        if trained is None:
            members = _working_members(members, validations)
            validations = [each.only([member.name for member in members]) for each in validations]
            gates = {FUSOR: train_gate(validations, settings.fusor, settings.training)}
        else:
            _require_match([member.name for member in members], trained)
            gates = {FUSOR: trained.gate}
        if ablation:
            gates |= ablate(validations, settings.fusor, settings.training, gates[FUSOR].penalty)
        model = assemble(gates[FUSOR], members, tasks[0].context, each_variate)

        # The model is finished before any window of a test part is read.
        tests = [
            collect(forecasts, t, t.test, members, each_variate) if len(t.test.windows) else None
            for t in tasks
        ]
        _forget_afterwards(stack, [each for each in tests if each], members)
        comparisons = compare(validations, tests, gates)
        if output is not None:
            sources = [(each.name, wanted[each.name]) for each in members]
            resolved = replace(
                settings,
                members=tuple(
                    str(given) if isinstance(given, str | Path) else name for name, given in sources
                ),
                data=replace(settings.data, context=tasks[0].context),
            )
            metrics = {"penalty": gates[FUSOR].penalty} if trained is None else {"fusor": str(fusor)}
            write_fused(model, folder, resolved, {**metrics, "files": [c.to_dict() for c in comparisons]})
            save_plots(comparisons, model.gate.weight.detach().numpy(), folder)
    return FusionResult(model, comparisons)


def _enter_folder(stack: ExitStack, output: str | Path | None, tasks: Sequence[Task]) -> Path:
    """A folder belongs to one task. Its members may change and its files may grow."""
    folder = Path(stack.enter_context(TemporaryDirectory(prefix="timeloom-")) if output is None else output)
    stack.enter_context(holding(folder, Ranks()))
    task = {"horizon": [each.horizon for each in tasks], "columns": [each.series.variates for each in tasks]}
    claim_run(folder, "fuse", task)
    return folder


def _tune_gated(
    fusor: str | Path,
    files: Sequence[SeriesSet],
    wanted: Mapping[str, Any],
    settings: FuseRecipe,
    output: str | Path | None,
    store: str | Path | None,
    trainer: Trainer,
) -> FusionResult:
    device = Ranks().device
    start, tasks = load_gated_fusor(fusor, device), plan_tasks(files, settings.data)
    with ExitStack() as stack:
        folder, added = _enter_folder(stack, output, tasks), {}
        for name, model in wanted.items():
            if isinstance(model, str) and model in settings.zoo:
                model = trainer(settings.zoo[model], tasks, folder / "zoo")
            elif isinstance(model, str) and model == "linear":
                model = fit_linear(tasks)
            if model is not None:
                added[name] = as_source(model, device)
        tuned = tune(start, tasks, added, Store(Path(store or folder / "store")))
        if output is not None:
            metrics = {"shares": tuned.shares, "tuned": any(tuned.kept), "test": tuned.scores}
            write_gated(tuned.model, folder, "A pretrained fusor, tuned to its user's files.", metrics)
    return FusionResult(tuned.model, [tuned])


def _wanted_members(
    models: Any, with_zoo: bool, settings: FuseRecipe, trained: FusorModel | None
) -> dict[str, Any]:
    wanted = {} if models is None else name_members(models)
    if with_zoo or not wanted:
        defaults = trained.config.member_names if trained else settings.members
        wanted = name_members(list(defaults)) | wanted
    if len(wanted) < 2:
        raise TimeloomError("fusing needs two members or more. Give another --model, or add --with-zoo.")
    if trained is None:
        return wanted
    _require_match(list(wanted), trained)
    return {name: wanted[name] for name in trained.config.member_names}


def _as_in_version_1(wanted: dict[str, Any], settings: FuseRecipe) -> tuple[dict[str, Any], FuseRecipe]:
    """A gate of that release learned the errors of that release's bundled model."""

    def first(model: Any) -> Any:
        return FIRST_BUNDLED if isinstance(model, str) and model == BUNDLED else model

    zoo = {name: replace(entry, base=first(entry.base)) for name, entry in settings.zoo.items()}
    return {name: first(model) for name, model in wanted.items()}, replace(settings, zoo=zoo)


def _require_match(names: Sequence[str], trained: FusorModel) -> None:
    expected = trained.config.member_names
    faults = {
        "missing": [name for name in expected if name not in names],
        "unknown to it": [name for name in names if name not in expected],
    }
    if found := [f"{fault}: {', '.join(which)}" for fault, which in faults.items() if which]:
        raise TimeloomError(
            f"the members do not match the fusor ({'; '.join(found)}). Give each of {', '.join(expected)}, "
            "as --model NAME=FOLDER where the names differ."
        )


def _make_members(
    wanted: Mapping[str, Any], settings: FuseRecipe, tasks: Sequence[Task], trainer: Trainer, zoo: Path
) -> list[Member]:
    """Those that need no training come first, so that a mistyped name is found at once."""
    entries = {n: settings.zoo[m] for n, m in wanted.items() if isinstance(m, str) and m in settings.zoo}
    members = {name: make_member(name, wanted[name], tasks) for name in wanted if name not in entries}
    for name, entry in entries.items():
        logger.info('Making the member "%s".', name)
        if (model := trainer(entry, tasks, zoo)) is not None:
            members[name] = make_member(name, model, tasks)
    return [members[name] for name in wanted if name in members]


def _working_members(members: Sequence[Member], validations: Sequence[MetaSet]) -> list[Member]:
    """The gate could learn nothing of a member that never forecasts, so it is left out."""
    idle = [m.name for m in members if all(each.dropped(m.name) == len(each) for each in validations)]
    for name in idle:
        for each in validations:
            each.forecasts[name].discard()  # Its fault may be mended by the next run.
    if len(idle) == len(members):
        raise TimeloomError(f"no member gave any forecast: {', '.join(idle)}. The warnings say why.")
    if idle:
        message = f"Left out, for giving no forecast on any validation window: {', '.join(idle)}."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    return [member for member in members if member.name not in idle]


def _forget_afterwards(stack: ExitStack, sets: Sequence[MetaSet], members: Sequence[Member]) -> None:
    """No later run can recognise the forecasts of a member without a fingerprint."""
    for member in members:
        for each in sets if member.fingerprint is None else ():
            stack.callback(each.forecasts[member.name].discard)
