"""Train a per-step gate on the scaled quantile loss, and tune a fusor to a user's files."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fuse.examples import Examples, ScoredWindows, collect_examples
from fuse.recipe import StepGateSettings
from fuse.store import Store
from fuse.tasks import FusionTask
from modeling.base import TrainingOutput
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import TimeloomError, collect_warnings
from timeloom.evaluation.scores import align_columns
from timeloom.forecasters.frames import prepare_series
from timeloom.forecasters.fusion.assembly import as_model
from timeloom.forecasters.fusion.built_in import PLAIN
from timeloom.forecasters.fusion.features import feature_names
from timeloom.forecasters.fusion.gate import GateInputs, StepGate, blend, gate_inputs
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.options import ForecastOptions
from timeloom.forecasters.quantiles import DECILES, decile_losses
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train

BIAS_PENALTY = 0.3  # As `StepGateSettings.penalty`. It holds a logit within about 1 until there is evidence.
# On the logarithms of an interval's factors, where one period teaches them. More forecasts of that period do
# not tell how the next will differ, so this is not divided by their number.
SPREAD_PENALTY = 0.5
WIDEST = 5.0  # Times the set's typical interval. A series that has hardly moved yet must not decide all.
MOST_FORECASTS = 1024  # Of one part of a file.
LEAST_PAST = 8
TUNING = StepGateSettings(penalty=100.0, reach=3.0, batch_size=256)
_BRIEFLY = TrainingConfig(steps=120, learning_rate=0.03, log_every=120, trackers=(), progress=False)


@dataclass(frozen=True)
class StepComparison:
    """`scores` has each held-out set's losses over the plain model's, and `shares` the mean weights."""

    verdict: str
    shares: dict[str, float]
    scores: dict[str, dict[str, float]]

    @property
    def means(self) -> dict[str, float]:
        names = next(iter(self.scores.values()), {})
        return {name: geometric_mean(each[name] for each in self.scores.values()) for name in names}

    def __str__(self) -> str:
        weights = ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items() if share >= 0.005)
        worst = {name: max(each[name] for each in self.scores.values()) for name in self.means}
        columns = self.scores if len(self.scores) <= 4 else {"geometric mean": self.means, "worst set": worst}
        rows = [[name, *(f"{each[name]:.3f}" for each in columns.values())] for name in worst]
        table = ["", "Held-out quantile loss over the plain model's", align_columns([["", *columns], *rows])]
        return "\n".join([self.verdict, f"Mean weights: {weights}.", *(table if rows else [])])


def tune(
    start: StepFusor, tasks: Sequence[FusionTask], added: Mapping[str, Member], store: Store
) -> tuple[Any, list[StepComparison], dict[str, Any]]:
    """Learn from the validation parts, and from the training parts too unless members are `added`."""
    whole = with_added(start, added)
    examples = partial(examples_of, whole, ForecastOptions(), MOST_FORECASTS, store=store)
    first = "validation" if added else "train"
    if not (sets := [each for task in tasks if (each := examples(task, first, "validation"))]):
        raise TimeloomError(
            "no window before the test part can be scored. Lower --horizon or change --split."
        )
    gates: list[StepGate] = []
    for gate in start.gates:
        gates.append(fit_gate(gate, gates, sets) if _tuning_helps(gate, gates, sets) else gate)
    helped = any(new is not old for new, old in zip(gates, start.gates, strict=True))
    if added:
        gates.append(further_gate(added, gates, sets))

    tests = {task.series.name: each for task in tasks if (each := examples(task, "test", "test"))}
    blends, names = {"the fusor as it was": start.gates, "tuned": gates}, list(whole.members)[1:]
    scores = {name: losses(each, each.others, names, blends) for name, each in tests.items()}
    verdict = "The gate is tuned." if helped else "Tuning did not help, so the gate is as it was."
    comparison = StepComparison(verdict, mean_shares(gates, Examples.joined(sets)), scores)
    metrics = {"shares": comparison.shares, "tuned": helped, "test": scores}
    return as_model(replace(whole, gates=gates)), [comparison], metrics


def with_added(fusor: StepFusor, added: Mapping[str, Member]) -> StepFusor:
    for name, member in added.items():
        if name in fusor.members:
            raise TimeloomError(f'The fusor has a member called "{name}" already. Choose another name.')
        if member.table:
            raise TimeloomError(
                f"{member.table[0]} is a file, which this fusor cannot keep. Give a checkpoint."
            )
        if isinstance(member.method, StepFusor):
            raise TimeloomError("One per-step fusor cannot be a member of another. Give it as --fusor.")
    return replace(fusor, members={**fusor.members, **added})


def examples_of(
    fusor: StepFusor,
    options: ForecastOptions,
    most: int,
    task: FusionTask,
    first: str,
    last: str,
    store: Store | None = None,
    longest: int | None = None,
) -> Examples | None:
    """Up to `most` forecasts from the `longest` past, whose futures lie from part `first` to part `last`."""
    with collect_warnings():
        panel, series, *_ = prepare_series(task.series, fusor, 0, options)
    places = []
    for number, item in enumerate(series.items):
        parts = task.split.parts(item.length)
        start = max(getattr(parts, first).start, LEAST_PAST, len(parts.train) // 3)
        origins = np.arange(getattr(parts, last).stop - task.horizon, start - 1, -task.stride)
        places.append(np.column_stack([np.full_like(origins, number), origins, origins - item.length]))
    if not len(windows := np.concatenate(places)):
        return None
    count = min(max(most // len(series.variates), 4), len(windows))
    windows = windows[np.linspace(0, len(windows) - 1, count).round().astype(int)]
    items, origins, _ = windows[np.argsort(windows[:, 2], kind="stable")].T
    scored = [task.series.variates[row] for row in task.scored] or series.variates
    truth = panel.windows(items, origins + task.horizon).recent(task.horizon)
    truth[:, ~np.isin(series.variates, scored)] = np.nan
    asked = ScoredWindows(panel.windows(items, origins, longest), truth)
    return collect_examples(store, asked, fusor) or None


def new_gate(
    members: Sequence[str],
    earlier: Sequence[StepGate],
    sets: Sequence[Examples],
    settings: StepGateSettings = TUNING,
    seed: int = 0,
) -> StepGate:
    """It gives half of the weight to its first forecast, and shares out the rest."""
    rules = {name: getattr(settings, name) for name in ("hidden_size", "reach", "trust", "reads_errors")}
    gate = StepGate.zeros(members, **rules)
    weights, names = gate.weights, feature_names(len(members) + 1, gate.reads_errors)
    weights["bias"][0] = np.log(max(len(members), 1))
    if settings.hidden_size:
        generator = np.random.default_rng(seed)
        weights["hidden"][:] = generator.normal(0, len(names) ** -0.5, weights["hidden"].shape)
    sample = Examples.joined([each[:: -(-len(each) // 64)] for each in sets])
    inputs = _inputs(gate, earlier, sample)
    features = np.ma.masked_invalid(inputs.features.reshape(-1, len(names)).astype(float))
    deviation = features.std(0).filled(0)
    used = np.isin(names, names if settings.features is None else settings.features) & (deviation > 1e-4)
    weights["center"][:], weights["gain"][:] = features.mean(0).filled(0), used / np.where(used, deviation, 1)
    return gate


def further_gate(
    added: Mapping[str, Member], earlier: Sequence[StepGate], sets: Sequence[Examples]
) -> StepGate:
    """`sets` are validation parts. A member with no quantiles has only the gate to set its interval."""
    have_own = all(each.method and each.method.has_quantiles for each in added.values())
    start = new_gate(list(added), earlier, sets)
    return fit_gate(start, earlier, sets, spread_penalty=SPREAD_PENALTY * have_own)


def fit_gate(
    start: StepGate,
    earlier: Sequence[StepGate],
    sets: Sequence[Examples],
    settings: StepGateSettings = TUNING,
    training: TrainingConfig = _BRIEFLY,
    validation: Sequence[Examples] = (),
    shares: Sequence[float] | None = None,
    spread_penalty: float = 0.0,
) -> StepGate:
    """Train on from `start`. Each set counts by its `shares`, or all alike, whatever its size and its errors.

    A hidden layer stays as it is unless `settings` has one.
    """
    parts = [_points(start, earlier, each) for each in sets]
    chances = np.array([1.0] * len(sets) if shares is None else shares)
    stream = partial(_PointStream, parts, chances / chances.sum(), settings.batch_size, training.seed)
    network = _GateNetwork(start, settings, sum(map(len, sets)), spread_penalty)

    def validate(candidate: _GateNetwork) -> float:
        return relative_loss([*earlier, candidate.gate()], validation)

    training = training if validation else replace(training, keep_best=False, patience=None)
    return train(network, stream, training, validation=validate if validation else None).model.gate()


def relative_loss(gates: Sequence[StepGate], sets: Sequence[Examples]) -> float:
    """The geometric mean, over the sets, of the blend's loss over the plain forecast's."""
    return geometric_mean(each.relative_loss(each.through(gates)[0]) for each in sets)


def losses(
    examples: Examples, members: np.ndarray, names: Sequence[str], blends: Mapping[str, Sequence[StepGate]]
) -> dict[str, float]:
    """Of `members` (rows, steps, names, deciles) and of each of the `blends`, over the plain forecast's."""
    own = {name: examples.relative_loss(members[:, :, place]) for place, name in enumerate(names)}
    return own | {name: relative_loss(gates, [examples]) for name, gates in blends.items()}


def mean_shares(gates: Sequence[StepGate], examples: Examples) -> dict[str, float]:
    names, shares = [PLAIN, *(name for gate in gates for name in gate.members)], Counter[str]()
    for name, share in zip(names, np.nanmean(examples.through(gates)[1], (0, 1)).tolist(), strict=True):
        shares[name] += share
    return dict(shares.most_common())


def _tuning_helps(gate: StepGate, earlier: Sequence[StepGate], sets: Sequence[Examples]) -> bool:
    """Whether what is learned from each half of the windows lowers the loss on the other."""
    is_late = [each.item > np.median(each.item) for each in sets]
    pairs = [(each[~late], each[late]) for each, late in zip(sets, is_late, strict=True) if late.any()]
    halves = list(zip(*pairs, strict=True))
    return bool(halves) and all(
        relative_loss([*earlier, fit_gate(gate, earlier, taught)], unseen)
        < relative_loss([*earlier, gate], unseen)
        for taught, unseen in zip(halves, halves[::-1], strict=True)
    )


class _GateNetwork(nn.Module):
    def __init__(
        self, start: StepGate, settings: StepGateSettings, forecasts: int, spread_penalty: float
    ) -> None:
        super().__init__()
        self.start, self.dropout, self.spread_penalty = start, settings.dropout, spread_penalty
        self.penalties = {"bias": BIAS_PENALTY / forecasts, "linear": settings.penalty / forecasts}
        if settings.hidden_size:
            self.penalties |= {"hidden": 0.0, "hidden_bias": 0.0, "output": settings.penalty / forecasts}
        for name, values in start.weights.items():
            self.register_buffer(f"first_{name}", torch.tensor(values))
        changes = {name: torch.zeros(start.weights[name].shape) for name in self.penalties}
        self.changes = nn.ParameterDict(changes)

    def forward(
        self, features: Tensor, deciles: Tensor, present: Tensor, truth: Tensor, importance: Tensor
    ) -> TrainingOutput:
        if self.dropout:
            features = features.masked_fill(torch.rand_like(features) < self.dropout, torch.nan)
        blended, _ = blend(torch, self._weights(), features, deciles, present)
        loss = (importance * pinball_loss(truth[:, None] - blended, DECILES)).mean()
        penalty = sum(size * self.changes[name].square().sum() for name, size in self.penalties.items())
        spread = sum(self.changes[name][..., -2:].square().sum() for name in ("bias", "linear"))
        return TrainingOutput(loss=loss + penalty + self.spread_penalty * spread)

    def finish_step(self, sum_over_ranks: Any) -> dict[str, float]:
        return {}

    def gate(self) -> StepGate:
        weights = {name: each.detach().cpu().numpy() for name, each in self._weights().items()}
        return replace(self.start, weights=weights)

    def _weights(self) -> dict[str, Tensor]:
        first = {name: self.get_buffer(f"first_{name}") for name in self.start.weights}
        return first | {name: first[name] + change for name, change in self.changes.items()}


def _inputs(gate: StepGate, earlier: Sequence[StepGate], examples: Examples) -> GateInputs:
    offered = examples.offered(earlier, len(gate.members))
    return gate_inputs(offered, gate.select(examples.traits, earlier), examples.scale, gate.reach)


def _points(gate: StepGate, earlier: Sequence[StepGate], examples: Examples) -> dict[str, np.ndarray]:
    """The network's arguments for each step with a true value. The plain forecast's mean loss is about 1."""
    features, deciles, present, origin, unit = _inputs(gate, earlier, examples)
    truth, unit = ((examples.truth[..., None] - origin) / unit)[..., 0], unit[..., 0]
    scored = np.isfinite(truth)
    truth, unit = truth[scored].clip(-20, 20), unit[scored].clip(max=WIDEST * np.median(unit[scored]))
    excess = truth[:, None] - deciles[scored][:, 0]
    typical = 2 * np.mean(unit[:, None] * decile_losses(excess))
    points = {"features": features[scored], "deciles": deciles[scored], "present": present[scored]}
    points |= {"truth": truth, "importance": unit / max(typical, 1e-6)}
    return {name: each.astype(np.float32) for name, each in points.items()}


@dataclass
class _PointStream:
    """A step's points depend on its number alone, whatever the number of ranks."""

    sets: Sequence[Mapping[str, np.ndarray]]
    chances: np.ndarray
    size: int
    seed: int
    rank: int
    world_size: int
    step: int = 0

    def __post_init__(self) -> None:
        if self.size % self.world_size:
            raise TimeloomError(f"gate.batch_size must be a multiple of the {self.world_size} processes.")
        self.points = {name: np.concatenate([each[name] for each in self.sets]) for name in self.sets[0]}
        self.counts = np.array([len(each["truth"]) for each in self.sets])

    def __next__(self) -> dict[str, Tensor]:
        generator = np.random.default_rng([self.seed, self.step])
        sets = generator.choice(len(self.counts), self.size, p=self.chances)
        rows = self.counts.cumsum()[sets] - 1 - generator.integers(self.counts[sets])
        rows = rows[self.rank :: self.world_size]
        self.step += 1
        return {name: torch.from_numpy(each[rows]) for name, each in self.points.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step = state["step"]
