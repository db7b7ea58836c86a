"""Tune a gated fusor to a user's files, and add their own members to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fuse.gated.examples import Examples, Windows, collect
from fuse.gated.recipe import GateSettings
from fuse.gated.training import fit_gate, new_gate, over_plain, relative_loss
from fuse.store import Store
from fuse.tasks import Task
from timeloom.errors import TimeloomError
from timeloom.evaluation.scores import align_columns
from timeloom.forecasters.bounds import check_bounds
from timeloom.forecasters.frames import suit
from timeloom.forecasters.gated.gate import Gate
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.forecasters.gated.polling import PLAIN
from timeloom.forecasters.holidays import as_events
from timeloom.training.config import TrainingConfig

MOST_FORECASTS = 1024  # Of one part of a file.
LEAST_PAST = 8
_SETTINGS = GateSettings(penalty=100.0, reach=3.0, batch_size=256)
_TRAINING = TrainingConfig(steps=120, learning_rate=0.03, log_every=120, trackers=(), progress=False)


@dataclass(frozen=True)
class Tuned:
    """`shares` are the members' mean weights. `scores` are each file's losses over the plain model's."""

    model: Gated
    shares: dict[str, float]
    kept: tuple[bool, ...]  # For each gate of the fusor that it started from: whether tuning it helped.
    scores: dict[str, dict[str, float]]

    def __str__(self) -> str:
        verdict = "The gate is tuned." if any(self.kept) else "Tuning did not help, so the gate is as it was."
        weights = ", ".join(f"{name} {share:.0%}" for name, share in self.shares.items() if share >= 0.005)
        lines = [verdict, f"Mean weights: {weights}."]
        if self.scores:
            names = next(iter(self.scores.values()))
            rows = [[name, *(f"{each[name]:.3f}" for each in self.scores.values())] for name in names]
            lines += ["", "The test part's quantile loss, over that of the model alone"]
            lines.append(align_columns([["", *self.scores], *rows]))
        return "\n".join(lines)


def tune(
    start: Gated,
    tasks: Sequence[Task],
    added: Mapping[str, Source],
    store: Store,
    **options: Any,
) -> Tuned:
    """Learn from the validation parts, and from the training parts too unless members are `added`.

    The test parts are scored once the gates are finished. `options` are those of a forecast.
    """
    if repeated := [name for name in added if name in start.others]:
        raise TimeloomError(f'The fusor has a member called "{repeated[0]}" already. Choose another name.')
    whole = Gated(start.model, start.gates, {**start.others, **added})

    def examples(task: Task, first: str, last: str) -> Examples | None:
        return examples_of(task, whole, first, last, MOST_FORECASTS, options, store)

    first = "validation" if added else "train"
    sets = [each for task in tasks if (each := examples(task, first, "validation"))]
    if not sets:
        raise TimeloomError(
            "no window before the test part can be scored. Lower --horizon or change --split."
        )
    gates: list[Gate] = []
    for gate in start.gates:
        gates.append(refit(gate, gates, sets) if _helps(gate, gates, sets) else gate)
    kept = tuple(new is not old for new, old in zip(gates, start.gates, strict=True))
    if added:
        gates.append(further_gate(list(added), gates, sets))

    tests = {task.series.name: each for task in tasks if (each := examples(task, "test", "test"))}
    scores = {name: _scores(each, start.gates, gates, list(whole.others)) for name, each in tests.items()}
    return Tuned(
        Gated(whole.model, gates, whole.others), mean_shares(gates, Examples.joined(sets)), kept, scores
    )


def examples_of(
    task: Task,
    fusor: Gated,
    first: str,
    last: str,
    most: int,
    options: Mapping[str, Any],
    store: Store | None = None,
    longest: int | None = None,
) -> Examples | None:
    """Up to `most` forecasts from the `longest` past, whose futures lie from part `first` to part `last`."""
    series, horizon, places = suit(task.series, fusor, True), task.horizon, []
    for number, item in enumerate(series.items):
        parts = task.split.parts(item.length)
        stop = getattr(parts, last).stop - horizon
        start = max(getattr(parts, first).start, LEAST_PAST, len(parts.train) // 3)
        origins = np.arange(stop, start - 1, -task.stride)
        places.append(np.column_stack([np.full_like(origins, number), origins, origins - item.length]))
    windows = np.concatenate(places)
    if not len(windows):
        return None
    count = min(max(most // len(series.variates), 4), len(windows))
    windows = windows[np.linspace(0, len(windows) - 1, count).round().astype(int)]
    items, origins, _ = windows[np.argsort(windows[:, 2], kind="stable")].T
    truth = np.stack(
        [series.items[i].values[:, at : at + horizon] for i, at in zip(items, origins, strict=True)]
    )
    scored = [task.series.variates[row] for row in task.scored] or series.variates
    truth = np.where(np.isin(series.variates, scored)[:, None], truth, np.nan)
    given: dict[str, Any] = {
        "events": as_events(options.get("holidays")),
        "bounds": check_bounds(options.get("bounds", "auto")),
    }
    panel = replace(series.panel().windows(items, origins, longest), **given)
    asked = Windows(panel, truth, options.get("use_covariates") is not False)
    return collect(store, asked, fusor.model, fusor.gates[0].members, fusor.others) or None


def further_gate(members: Sequence[str], earlier: Sequence[Gate], sets: Sequence[Examples]) -> Gate:
    return refit(new_gate(members, earlier, sets, _SETTINGS), earlier, sets)


def refit(gate: Gate, earlier: Sequence[Gate], sets: Sequence[Examples]) -> Gate:
    return fit_gate(gate, earlier, sets, _SETTINGS, _TRAINING)


def _helps(gate: Gate, earlier: Sequence[Gate], sets: Sequence[Examples]) -> bool:
    """Whether what is learned from each half of the windows lowers the loss on the other."""
    halves = [
        (each[each.item <= (middle := np.median(each.item))], each[each.item > middle]) for each in sets
    ]
    if not (halves := [pair for pair in halves if len(pair[1])]):
        return False
    early, late = zip(*halves, strict=True)
    return all(
        relative_loss([*earlier, refit(gate, earlier, taught)], unseen)
        < relative_loss([*earlier, gate], unseen)
        for taught, unseen in ((early, late), (late, early))
    )


def mean_shares(gates: Sequence[Gate], examples: Examples) -> dict[str, float]:
    shares = {PLAIN: 1.0}
    for count, gate in enumerate(gates, 1):
        first, *rest = np.nanmean(examples.through(gates[:count])[1], (0, 1)).tolist()
        shares = {name: first * share for name, share in shares.items()}
        shares |= dict(zip(gate.members, rest, strict=True))
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def _scores(
    examples: Examples, before: Sequence[Gate], after: Sequence[Gate], others: Sequence[str]
) -> dict[str, float]:
    forecasts = {name: examples.others[:, :, place] for place, name in enumerate(others)}
    forecasts |= {"the fusor as it was": examples.through(before)[0], "tuned": examples.through(after)[0]}
    return {name: over_plain(examples, deciles) for name, deciles in forecasts.items()}
