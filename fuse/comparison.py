"""Score the fusor beside its members and the simpler ensembles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from fuse import baselines
from fuse.baselines import Ensemble, read_batch
from fuse.metaset import MetaSet
from modeling.fusor.gate import FusorGate
from timeloom.errors import TimeloomError
from timeloom.evaluation.scores import align_columns

FUSOR = "fusor"


class Errors(NamedTuple):
    mse: float
    mae: float
    squared: np.ndarray  # (windows,), each window's sum


class Scores(NamedTuple):
    """On one part."""

    members: dict[str, Errors]
    ensembles: dict[str, Errors]


@dataclass(frozen=True)
class Comparison:
    """One file's figures, in standardised units. What needs a test part uses validation if there is none."""

    file: str
    horizon: int
    validation: Scores
    test: Scores | None
    weights: np.ndarray  # (windows, members), the mean over the scored variates
    times: Any  # Where each of those windows' future starts.

    @property
    def latest(self) -> Scores:
        return self.test or self.validation

    @property
    def best_member(self) -> str:
        """As chosen on validation."""
        return _best(self.validation.members)

    @property
    def win_share(self) -> float:
        """The share of windows on which the fusor beats the best member."""
        fusor, rival = self.latest.ensembles[FUSOR].squared, self.latest.members[self.best_member].squared
        return float((fusor < rival).sum() / max(((fusor > 0) | (rival > 0)).sum(), 1))

    def to_dict(self) -> dict[str, Any]:
        def figures(scores: Scores | None) -> Any:
            return scores and {
                kind: {name: {"mse": errors.mse, "mae": errors.mae} for name, errors in group.items()}
                for kind, group in scores._asdict().items()
            }

        return {
            "file": self.file,
            "horizon": self.horizon,
            "windows": len(self.weights),
            "best_member": self.best_member,
            "best_member_on_test": self.test and _best(self.test.members),
            "win_share": self.win_share,
            "mean_weights": dict(zip(self.validation.members, self.weights.mean(0).tolist(), strict=True)),
            "validation": figures(self.validation),
            "test": figures(self.test),
        }

    def __str__(self) -> str:
        members, ensembles = self.validation
        shown = {f"mean of top {len(members)}": "plain mean"}
        for average in ("mean", "median"):
            best = _best({name: each for name, each in ensembles.items() if name.startswith(f"{average} of")})
            shown.setdefault(best, best)
        shown |= {name: name for name in ensembles if " of top " not in name}
        rows = [["", "validation MSE", *(["test MSE", "test MAE"] if self.test else []), "weight"]]
        for name, weight in zip(members, self.weights.mean(0), strict=True):
            rows.append([name, *self._cells("members", name), f"{weight:.0%}"])
        rows += [[label, *self._cells("ensembles", name), ""] for name, label in shown.items()]
        part = "test" if self.test else "validation"
        on_test = f" (on test: {_best(self.test.members)})" if self.test else ""
        change = self.latest.ensembles[FUSOR].mse / (self.latest.members[self.best_member].mse or np.nan) - 1
        return "\n".join(
            [
                f"{self.file}, horizon {self.horizon}, {len(self.weights):,} {part} windows",
                align_columns(rows),
                f"Best member on validation: {self.best_member}{on_test}. Against it the fusor's {part} "
                f"MSE is {change:+.1%}, and lower on {self.win_share:.0%} of windows.",
            ]
        )

    def _cells(self, kind: str, name: str) -> list[str]:
        test = getattr(self.test, kind)[name][:2] if self.test else ()
        return [f"{value:.4f}" for value in (getattr(self.validation, kind)[name].mse, *test)]


@torch.no_grad()
def compare(
    validations: Sequence[MetaSet], tests: Sequence[MetaSet | None], gates: Mapping[str, FusorGate]
) -> list[Comparison]:
    """`gates` holds the fusor, and any variants of it."""
    gate = gates[FUSOR]
    stretches = [baselines.measure_stretches(each, gate) for each in validations]
    singles = {name: partial(baselines.single, at) for at, name in enumerate(validations[0].forecasts)}
    comparisons = []
    for validation, test, own in zip(validations, tests, stretches, strict=True):
        members = score(validation, singles)
        ranking = np.argsort([errors.mse for errors in members.values()], kind="stable").tolist()
        ensembles = baselines.top_k_ensembles(ranking) | baselines.selected_ensembles(own, stretches, gate)
        ensembles |= {name: partial(baselines.fused, each) for name, each in gates.items()}
        comparisons.append(
            Comparison(
                validation.task.series.name,
                validation.task.horizon,
                Scores(members, score(validation, ensembles)),
                Scores(score(test, singles), score(test, ensembles)) if test else None,
                _weights(test or validation, gate),
                _times(test or validation),
            )
        )
    return comparisons


@torch.no_grad()
def score(meta_set: MetaSet, ensembles: Mapping[str, Ensemble]) -> dict[str, Errors]:
    squared, absolute, values = np.zeros((len(ensembles), len(meta_set))), np.zeros(len(ensembles)), 0
    for chunk in meta_set.chunks():
        batch = read_batch(meta_set, chunk)
        values += int(batch.targets.isfinite().sum())
        for row, ensemble in enumerate(ensembles.values()):
            errors = (ensemble(batch) - batch.targets).nan_to_num().double()
            squared[row, chunk] = errors.square().sum((1, 2)).numpy()
            absolute[row] += float(errors.abs().sum())
    if not values:
        raise TimeloomError(
            f"{meta_set.task.series.name}: a validation or test part holds no values. Change --split."
        )
    return {
        name: Errors(float(squared[row].sum() / values), float(absolute[row] / values), squared[row])
        for row, name in enumerate(ensembles)
    }


def _weights(meta_set: MetaSet, gate: FusorGate) -> np.ndarray:
    batches = (read_batch(meta_set, chunk) for chunk in meta_set.chunks())
    return torch.cat([gate.weigh(batch.features, batch.available).mean(1) for batch in batches]).numpy()


def _times(meta_set: MetaSet) -> Any:
    """A file of several items has no one time axis, so its windows are numbered."""
    first, *others = meta_set.task.series.items
    return meta_set.numbers if others else first.timestamps[meta_set.part.windows.locate(meta_set.numbers)[1]]


def _best(scores: Mapping[str, Errors]) -> str:
    return min(scores, key=lambda name: scores[name].mse)
