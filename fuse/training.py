"""Train the gate on the validation windows of one file, or jointly on those of several."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from fuse.metaset import MetaSet
from fuse.recipe import GateConfig
from modeling.fusor.features import FEATURE_GROUPS, FEATURE_NAMES
from modeling.fusor.gate import FusorGate, compress
from timeloom.training.config import TrainingConfig
from timeloom.training.fitting import WindowStream
from timeloom.training.loop import train
from timeloom.training.windows import WindowConfig

logger = logging.getLogger(__name__)


def train_gate(sets: Sequence[MetaSet], config: GateConfig, training: TrainingConfig) -> FusorGate:
    """Every set must have the same members, in the same order."""
    logger.info("Training the fusor on %s validation windows.", f"{sum(map(len, sets)):,}")
    sets = _balanced(sets, config)
    penalty = config.penalties[0] if len(config.penalties) == 1 else _choose_penalty(sets, config, training)
    return _fit(sets, config, training, penalty)


def ablate(
    sets: Sequence[MetaSet], config: GateConfig, training: TrainingConfig, penalty: float
) -> dict[str, FusorGate]:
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


def _balanced(sets: Sequence[MetaSet], config: GateConfig) -> list[MetaSet]:
    """Each file's loss as a share of its plain mean's, or the least predictable file would decide all."""
    plain = FusorGate(len(sets[0].forecasts), config.huber_delta)
    return [replace(each, importance=1 / max(_loss(plain, [each]), 1e-12)) for each in sets]


def _fit(sets: Sequence[MetaSet], config: GateConfig, training: TrainingConfig, penalty: float) -> FusorGate:
    gate = FusorGate(len(sets[0].forecasts), config.huber_delta, penalty)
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


def _choose_penalty(sets: Sequence[MetaSet], config: GateConfig, training: TrainingConfig) -> float:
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
def _loss(gate: FusorGate, sets: Sequence[MetaSet]) -> float:
    gate.penalty = 0.0
    return sum(
        float(gate(**each.take(chunk)).loss) * len(chunk) / len(each)
        for each in sets
        for chunk in each.chunks()
    )
