"""Fit one gate to the scaled quantile loss, with the loop that every stage uses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fuse.gated.examples import Examples
from fuse.gated.recipe import GateSettings
from modeling.base import TrainingOutput
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import TimeloomError
from timeloom.forecasters.gated.features import feature_names
from timeloom.forecasters.gated.gate import Gate, blend, gate_inputs, shapes
from timeloom.forecasters.quantiles import DECILES, decile_losses
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train

BIAS_PENALTY = 0.3  # As `GateSettings.penalty`. It holds a logit within about 1 until there is evidence.
WIDEST = 5.0  # Times the set's typical interval. A series that has hardly moved yet must not decide all.


def new_gate(
    members: Sequence[str],
    earlier: Sequence[Gate],
    sets: Sequence[Examples],
    settings: GateSettings,
    seed: int = 0,
) -> Gate:
    """It gives half of the weight to its first forecast, and shares out the rest."""
    count, generator = len(members) + 1, np.random.default_rng(seed)
    names = feature_names(count)
    weights = {
        name: np.zeros(shape) for name, shape in shapes(count, len(names), settings.hidden_size).items()
    }
    weights["bias"][0] = np.log(max(len(members), 1))
    if settings.hidden_size:
        weights["hidden"] = generator.normal(0, len(names) ** -0.5, weights["hidden"].shape)

    sample = Examples.joined([each[:: -(-len(each) // 64)] for each in sets])
    inputs = gate_inputs(sample.offered(earlier, len(members)), sample.traits, sample.scale, settings.reach)
    features = np.ma.masked_invalid(inputs.features.reshape(-1, len(names)).astype(float))
    deviation = features.std(0).filled(0)
    used = np.isin(names, names if settings.features is None else settings.features) & (deviation > 1e-4)
    weights["center"], weights["gain"] = features.mean(0).filled(0), used / np.where(used, deviation, 1)
    weights = {name: each.astype(np.float32) for name, each in weights.items()}
    return Gate(tuple(members), weights, settings.reach, settings.trust)


def fit_gate(
    start: Gate,
    earlier: Sequence[Gate],
    sets: Sequence[Examples],
    settings: GateSettings,
    training: TrainingConfig,
    validation: Sequence[Examples] = (),
    shares: Sequence[float] | None = None,
) -> Gate:
    """Train on from `start`. Each set counts by its `shares`, or all alike, whatever its size and its errors.

    A hidden layer stays as it is unless `settings` has one.
    """
    parts = [_points(start, earlier, each) for each in sets]
    chances = np.array([1.0] * len(sets) if shares is None else shares)
    stream = partial(_Stream, parts, chances / chances.sum(), settings.batch_size, training.seed)
    network = _Network(start, settings, sum(map(len, sets)))

    def validate(candidate: "_Network") -> float:
        return relative_loss([*earlier, candidate.gate()], validation)

    if not validation:
        training = replace(training, keep_best=False, patience=None)
    return train(network, stream, training, validation=validate if validation else None).model.gate()


def relative_loss(gates: Sequence[Gate], sets: Sequence[Examples]) -> float:
    """The geometric mean, over the sets, of the blend's loss over the plain forecast's."""
    return geometric_mean(over_plain(each, each.through(gates)[0]) for each in sets)


def over_plain(examples: Examples, deciles: np.ndarray) -> float:
    return (examples.loss(deciles) + 1e-12) / (examples.loss(examples.built_in[:, :, 0]) + 1e-12)


class _Network(nn.Module):
    def __init__(self, start: Gate, settings: GateSettings, forecasts: int) -> None:
        super().__init__()
        self.start, self.dropout = start, settings.dropout
        self.penalties = {"bias": BIAS_PENALTY / forecasts, "linear": settings.penalty / forecasts}
        if settings.hidden_size:
            self.penalties |= {"hidden": 0.0, "hidden_bias": 0.0, "output": settings.penalty / forecasts}
        for name, values in start.weights.items():
            self.register_buffer(f"first_{name}", torch.tensor(values))
        self.changes = nn.ParameterDict(
            {name: torch.zeros(start.weights[name].shape) for name in self.penalties}
        )

    def forward(
        self, features: Tensor, deciles: Tensor, present: Tensor, truth: Tensor, importance: Tensor
    ) -> TrainingOutput:
        if self.dropout:
            features = features.masked_fill(torch.rand_like(features) < self.dropout, torch.nan)
        blended, _ = blend(torch, self._weights(), features, deciles, present)
        loss = (importance * pinball_loss(truth[:, None] - blended, DECILES)).mean()
        penalty = sum(size * self.changes[name].square().sum() for name, size in self.penalties.items())
        return TrainingOutput(loss=loss + penalty)

    def finish_step(self, sum_over_ranks: Any) -> dict[str, float]:
        return {}

    def gate(self) -> Gate:
        return replace(
            self.start, weights={name: each.detach().cpu().numpy() for name, each in self._weights().items()}
        )

    def _weights(self) -> dict[str, Tensor]:
        first = {name: self.get_buffer(f"first_{name}") for name in self.start.weights}
        return first | {name: first[name] + change for name, change in self.changes.items()}


def _points(gate: Gate, earlier: Sequence[Gate], examples: Examples) -> dict[str, np.ndarray]:
    """The network's arguments for each step with a true value. The plain forecast's mean loss is about 1."""
    offered = examples.offered(earlier, len(gate.members))
    features, deciles, present, origin, unit = gate_inputs(
        offered, examples.traits, examples.scale, gate.reach
    )
    truth, unit = ((examples.truth[..., None] - origin) / unit)[..., 0], unit[..., 0]
    scored = np.isfinite(truth)
    truth, unit = truth[scored].clip(-20, 20), unit[scored].clip(max=WIDEST * np.median(unit[scored]))
    excess = truth[:, None] - deciles[scored][:, 0]
    typical = 2 * np.mean(unit[:, None] * decile_losses(excess))
    points = {"features": features[scored], "deciles": deciles[scored], "present": present[scored]}
    points |= {"truth": truth, "importance": unit / max(typical, 1e-6)}
    return {name: each.astype(np.float32) for name, each in points.items()}


class _Stream:
    """A step's points depend on its number alone, whatever the number of ranks."""

    def __init__(
        self,
        sets: Sequence[Mapping[str, np.ndarray]],
        chances: np.ndarray,
        size: int,
        seed: int,
        rank: int,
        world_size: int,
    ) -> None:
        if size % world_size:
            raise TimeloomError(
                f"gate.batch_size is {size}. Make it a multiple of the {world_size} processes."
            )
        self.points = {name: np.concatenate([each[name] for each in sets]) for name in sets[0]}
        self.counts = np.array([len(each["truth"]) for each in sets])
        self.chances, self.size, self.seed, self.step = chances, size, seed, 0
        self.own = slice(rank, None, world_size)

    def __next__(self) -> dict[str, Tensor]:
        generator = np.random.default_rng([self.seed, self.step])
        sets = generator.choice(len(self.counts), self.size, p=self.chances)
        rows = (self.counts.cumsum()[sets] - 1 - generator.integers(self.counts[sets]))[self.own]
        self.step += 1
        return {name: torch.from_numpy(each[rows]) for name, each in self.points.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step = state["step"]
