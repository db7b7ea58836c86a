"""Train the paper's gate on the validation windows of one file, or jointly on those of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from fuse.comparison import FUSOR, Comparison, compare
from fuse.metaset import MetaSet, collect_meta_set
from fuse.recipe import FuseRecipe, WindowGateSettings
from fuse.store import Store
from fuse.tasks import FusionTask
from modeling.fusor.features import FEATURE_GROUPS, FEATURE_NAMES
from modeling.fusor.model import FusorModel, WindowGate, compress
from timeloom.errors import TimeloomError, listed, note_logger, warn
from timeloom.forecasters.fusion.assembly import assemble
from timeloom.forecasters.fusion.members import Member
from timeloom.training.config import TrainingConfig
from timeloom.training.fitting import WindowStream
from timeloom.training.loop import train
from timeloom.training.windows import WindowConfig

logger = note_logger(__name__)


def fit_window_gate(
    tasks: Sequence[FusionTask],
    recipe: FuseRecipe,
    trained: FusorModel | None,
    ablation: bool,
    members: Mapping[str, Member],
    store: Store,
) -> tuple[FusorModel, list[Comparison], dict[str, Any]]:
    """Train a gate, or take that of a `trained` fusor. No test window is read until the model is done."""
    _require_columns(members, tasks)
    collect = partial(collect_meta_set, store, each_variate=recipe.fusor.each_variate)
    validations = [collect(task, task.validation, members) for task in tasks]
    if trained:
        require_same_members(list(members), trained)
    else:
        members = _working_members(members, validations)
        validations = [each.only(list(members)) for each in validations]
    gate = trained.gate.cpu() if trained else train_gate(validations, recipe.fusor, recipe.training)
    variants = ablate(validations, recipe.fusor, recipe.training, gate.penalty) if ablation else {}
    settings: dict[str, Any] = {"huber_delta": gate.huber_delta, "each_variate": recipe.fusor.each_variate}
    weights = gate.state_dict(prefix="gate.")
    model = assemble(FusorModel, members, weights, context_length=tasks[0].context, **settings)

    tests = [collect(task, task.test, members) if len(task.test.windows) else None for task in tasks]
    comparisons = compare(validations, tests, {FUSOR: gate, **variants})
    metrics = {} if trained else {"penalty": gate.penalty}
    return model, comparisons, {**metrics, "files": [each.to_dict() for each in comparisons]}


def require_same_members(names: Sequence[str], trained: FusorModel) -> None:
    expected = trained.config.member_names
    faults = {"missing": set(expected) - set(names), "unknown to it": set(names) - set(expected)}
    if found := [f"{fault}: {', '.join(sorted(which))}" for fault, which in faults.items() if which]:
        raise TimeloomError(
            f"the members do not match the fusor ({'; '.join(found)}). Give each of {', '.join(expected)}, "
            "as --model NAME=FOLDER where the names differ."
        )


def train_gate(sets: Sequence[MetaSet], config: WindowGateSettings, training: TrainingConfig) -> WindowGate:
    """Every set must have the same members, in the same order."""
    logger.info("Training the fusor on %s validation windows.", f"{sum(map(len, sets)):,}")
    sets = _balanced(sets, config)
    penalty = config.penalties[0] if len(config.penalties) == 1 else _choose_penalty(sets, config, training)
    return _fit(sets, config, training, penalty)


def ablate(
    sets: Sequence[MetaSet], config: WindowGateSettings, training: TrainingConfig, penalty: float
) -> dict[str, WindowGate]:
    """A gate without each group of features, and one without any."""
    sets, groups = _balanced(sets, config), config.feature_groups
    variants = {f"{group} features": tuple(kept for kept in groups if kept != group) for group in groups}
    return {
        f"fusor without {name}": _fit(sets, replace(config, feature_groups=kept), training, penalty)
        for name, kept in (variants | {"any feature": ()}).items()
    }


def alternating_batches(sets: Sequence[Any], batch_size: int, seed: int) -> partial[WindowStream]:
    """The sets take turns and a smaller one starts over, which oversamples each to the largest."""
    return partial(WindowStream, sets, WindowConfig(batch_size=batch_size), seed)


def _require_columns(members: Mapping[str, Member], tasks: Sequence[FusionTask]) -> None:
    """An adapted model may be tied to the columns of its file."""
    for name, member in members.items():
        if (columns := member.method and member.method.columns) and columns.covariates:
            raise TimeloomError(
                f'"{name}" reads covariates, whose effects a fusion fits itself. Adapt it without them.'
            )
        for series in (task.series for task in tasks):
            if columns and columns.variates != series.variates:
                raise TimeloomError(
                    f'"{name}" was adapted to the columns {listed(columns.variates)}, in that order, and '
                    f"{series.name} has {listed(series.variates)}. Adapt it to this file."
                )


def _working_members(members: Mapping[str, Member], sets: Sequence[MetaSet]) -> dict[str, Member]:
    """The gate could learn nothing of a member that never forecasts, so it is left out."""
    idle = [name for name in members if all(each.dropped(name) == len(each) for each in sets)]
    for forecasts in (each.forecasts[name] for name in idle for each in sets):
        forecasts.discard()  # Its fault may be mended by the next run.
    if len(idle) == len(members):
        raise TimeloomError(f"no member gave any forecast: {', '.join(idle)}. The warnings say why.")
    if idle:
        warn(f"Left out, for giving no forecast on any validation window: {', '.join(idle)}.")
    return {name: member for name, member in members.items() if name not in idle}


def _balanced(sets: Sequence[MetaSet], config: WindowGateSettings) -> list[MetaSet]:
    """Each file's loss as a share of its plain mean's, or the least predictable file would decide all."""
    plain = WindowGate(len(sets[0].forecasts), config.huber_delta)
    return [replace(each, importance=1 / max(_loss(plain, [each]), 1e-12)) for each in sets]


def _fit(
    sets: Sequence[MetaSet], config: WindowGateSettings, training: TrainingConfig, penalty: float
) -> WindowGate:
    gate = WindowGate(len(sets[0].forecasts), config.huber_delta, penalty)
    mean, deviation = _feature_statistics(sets)
    used = torch.tensor(
        [group in config.feature_groups for group, names in FEATURE_GROUPS.items() for _ in names]
    )
    varies = deviation > 1e-5 * mean.abs() + 1e-20  # More than float32's rounding.
    gate.center.copy_(mean)
    gate.gain.copy_(torch.where(used & varies, 1 / deviation, 0))
    return train(gate, alternating_batches(sets, config.batch_size, training.seed), training).model.cpu()


def _feature_statistics(sets: Sequence[MetaSet]) -> tuple[torch.Tensor, torch.Tensor]:
    """The sets count equally, as they do in training."""
    moments = torch.zeros(2, len(FEATURE_NAMES), dtype=torch.float64)
    for each in sets:
        for chunk in each.chunks():
            features = compress(each.read_features(chunk)).double()
            moments += torch.stack([features, features.square()]).mean(2).sum(1) / (len(each) * len(sets))
    mean, square = moments
    return mean, (square - mean.square()).clamp(min=0).sqrt()


def _choose_penalty(sets: Sequence[MetaSet], config: WindowGateSettings, training: TrainingConfig) -> float:
    """Train on each half of the validation windows and score on the other.

    Neighbouring windows share most of their future, so few are independent and a free gate overfits.
    """
    pairs = [pair for pair in map(_halves, sets) if all(pair)]
    if not pairs:
        return max(config.penalties)
    early, late = zip(*pairs, strict=True)
    losses = {
        penalty: _loss(_fit(early, config, training, penalty), late)
        + _loss(_fit(late, config, training, penalty), early)
        for penalty in config.penalties
    }
    best = min(losses, key=losses.__getitem__)
    logger.info("A penalty of %g on the features' weights did best on held-out validation windows.", best)
    return best


def _halves(whole: MetaSet) -> tuple[MetaSet, MetaSet]:
    """With a gap between them, so that no future step is in both."""
    gap = (whole.task.horizon - 1) // whole.task.stride
    size = max(len(whole) - gap, 0) // 2
    return whole.subset(slice(size)), whole.subset(slice(len(whole) - size, None))


@torch.no_grad()
def _loss(gate: WindowGate, sets: Sequence[MetaSet]) -> float:
    gate.penalty = 0.0
    return sum(
        float(gate(**each.take(chunk)).loss) * len(chunk) / len(each)
        for each in sets
        for chunk in each.chunks()
    )
