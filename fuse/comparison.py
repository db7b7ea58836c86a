"""Score the paper's fusor beside its members, and beside simpler ensembles that are chosen on validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fuse.metaset import MetaSet
from modeling.fusor.model import WindowGate, blend
from timeloom.errors import TimeloomError
from timeloom.evaluation.scores import align_columns

FUSOR = "fusor"
SELECTION_ROUNDS = 100
STRETCHES = 4  # The pieces of a validation part that the similarity ensemble tells apart.


class PointErrors(NamedTuple):
    mse: float
    mae: float
    squared: np.ndarray  # (windows,), each window's sum


class PartScores(NamedTuple):
    """On one part."""

    members: dict[str, PointErrors]
    ensembles: dict[str, PointErrors]


@dataclass(frozen=True)
class Comparison:
    """One file's figures, in standardised units. What needs a test part uses validation if there is none."""

    file: str
    horizon: int
    validation: PartScores
    test: PartScores | None
    weights: np.ndarray  # (windows, members), the mean over the scored variates
    times: Any  # Where each of those windows' future starts.

    @property
    def latest(self) -> PartScores:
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
        def figures(scores: PartScores | None) -> Any:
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
        return (
            f"{self.file}, horizon {self.horizon}, {len(self.weights):,} {part} windows\n"
            f"{align_columns(rows)}\nBest member on validation: {self.best_member}{on_test}. Against it the "
            f"fusor's {part} MSE is {change:+.1%}, and lower on {self.win_share:.0%} of windows."
        )

    def _cells(self, kind: str, name: str) -> list[str]:
        test = getattr(self.test, kind)[name][:2] if self.test else ()
        return [f"{value:.4f}" for value in (getattr(self.validation, kind)[name].mse, *test)]


class MetaBatch(NamedTuple):
    features: Tensor  # (windows, variates, features)
    targets: Tensor  # (windows, variates, horizon)
    available: Tensor  # (windows, members)
    alone: Tensor  # (windows, members, variates, horizon). A dropped member repeats the last value.
    together: Tensor  # The same, where a dropped member is the mean of the others.


Ensemble = Callable[[MetaBatch], Tensor]


class ValidationStretch(NamedTuple):
    """Consecutive validation windows. Weights w that add up to 1 err by w @ products @ w, squared."""

    products: np.ndarray  # (members, members), summed over the scored values
    values: int
    centroid: Tensor  # (features,), standardised


@torch.no_grad()
def compare(
    validations: Sequence[MetaSet], tests: Sequence[MetaSet | None], gates: Mapping[str, WindowGate]
) -> list[Comparison]:
    """`gates` holds the fusor, and any variants of it."""
    gate = gates[FUSOR]
    stretches = [measure_stretches(each, gate) for each in validations]
    singles = {name: partial(single, at) for at, name in enumerate(validations[0].forecasts)}
    comparisons = []
    for validation, test, own in zip(validations, tests, stretches, strict=True):
        members = score(validation, singles)
        ranking = np.argsort([errors.mse for errors in members.values()], kind="stable").tolist()
        ensembles = top_k_ensembles(ranking) | selected_ensembles(own, stretches, gate)
        ensembles |= {name: partial(fused, each) for name, each in gates.items()}
        comparisons.append(
            Comparison(
                validation.task.series.name,
                validation.task.horizon,
                PartScores(members, score(validation, ensembles)),
                PartScores(score(test, singles), score(test, ensembles)) if test else None,
                _weights(test or validation, gate),
                _times(test or validation),
            )
        )
    return comparisons


@torch.no_grad()
def score(meta_set: MetaSet, ensembles: Mapping[str, Ensemble]) -> dict[str, PointErrors]:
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
        name: PointErrors(float(squared[row].sum() / values), float(absolute[row] / values), squared[row])
        for row, name in enumerate(ensembles)
    }


def read_batch(meta_set: MetaSet, positions: np.ndarray) -> MetaBatch:
    features, forecasts, targets, _ = meta_set.take(positions).values()
    available = ~forecasts[:, :, 0, 0].isnan()
    if available.all():
        return MetaBatch(features, targets, available, forecasts, forecasts)
    kept, last = available[..., None, None], meta_set.last_values(positions)[:, None].nan_to_num()
    others = forecasts.nanmean(1, keepdim=True).where(kept.any(1, keepdim=True), last)
    return MetaBatch(features, targets, available, forecasts.where(kept, last), forecasts.where(kept, others))


def fused(gate: WindowGate, batch: MetaBatch) -> Tensor:
    forecast = blend(gate.weigh(batch.features, batch.available), batch.alone)
    return forecast.where(batch.available.any(-1)[:, None, None], batch.alone[:, 0])


def single(member: int, batch: MetaBatch) -> Tensor:
    return batch.alone[:, member]


def weighted(weights: np.ndarray, batch: MetaBatch) -> Tensor:
    return blend(torch.from_numpy(weights).float()[None, None], batch.together)


def median(members: list[int], batch: MetaBatch) -> Tensor:
    ordered = np.sort(batch.together[:, members].movedim(1, -1).contiguous().numpy())
    return torch.from_numpy(ordered[..., len(members) // 2] + ordered[..., (len(members) - 1) // 2]) / 2


def similar(gate: WindowGate, centroids: Tensor, weights: Tensor, batch: MetaBatch) -> Tensor:
    """Borrow the weights of the validation stretches whose meta-features are nearest to each window's."""
    distances = torch.cdist(gate.standardize(batch.features).mean(1), centroids)
    return blend(((-distances).softmax(-1) @ weights)[:, None], batch.together)


def forward_selection(products: np.ndarray) -> np.ndarray:
    """Caruana's greedy selection with replacement: the weights of its best round."""
    counts, rounds = np.zeros(len(products)), []
    for _ in range(SELECTION_ROUNDS):
        counts[np.argmin(2 * products @ counts + products.diagonal())] += 1
        rounds.append(counts / counts.sum())
    return min(rounds, key=lambda weights: weights @ products @ weights)


def portfolio(products: np.ndarray) -> np.ndarray:
    """Equal weights on a greedily grown subset, in which no member is taken twice."""
    chosen, rounds = np.zeros(len(products)), []
    for _ in products:
        chosen[np.argmin(np.where(chosen, np.inf, 2 * products @ chosen + products.diagonal()))] = 1
        rounds.append(chosen / chosen.sum())
    return min(rounds, key=lambda weights: weights @ products @ weights)


def measure_stretches(validation: MetaSet, gate: WindowGate) -> list[ValidationStretch]:
    stretches = []
    for positions in np.array_split(np.arange(len(validation)), min(STRETCHES, len(validation))):
        piece = validation.subset(slice(positions[0], positions[-1] + 1))
        products, values, centroid = np.zeros((len(piece.forecasts),) * 2), 0, torch.zeros_like(gate.center)
        for chunk in piece.chunks():
            batch = read_batch(piece, chunk)
            errors = (batch.together - batch.targets[:, None]).nan_to_num()
            errors = errors.transpose(0, 1).flatten(1).double()
            products += (errors @ errors.T).numpy()
            values += int(batch.targets.isfinite().sum())
            centroid += gate.standardize(batch.features).mean(1).sum(0) / len(piece)
        stretches.append(ValidationStretch(products, values, centroid))
    return stretches


def top_k_ensembles(ranking: list[int]) -> dict[str, Ensemble]:
    ensembles: dict[str, Ensemble] = {}
    for count in range(1, len(ranking) + 1):
        weights = np.isin(np.arange(len(ranking)), ranking[:count]) / count
        ensembles[f"mean of top {count}"] = partial(weighted, weights)
        ensembles[f"median of top {count}"] = partial(median, ranking[:count])
    return ensembles


def selected_ensembles(
    own: Sequence[ValidationStretch], files: Sequence[Sequence[ValidationStretch]], gate: WindowGate
) -> dict[str, Ensemble]:
    """Forward selection is fitted to one file's stretches, and the other two to those of all `files`."""
    everywhere = [stretch for stretches in files for stretch in stretches]
    centroids = torch.stack([stretch.centroid for stretch in everywhere])
    borrowed = torch.from_numpy(np.stack([forward_selection(each.products) for each in everywhere])).float()
    return {
        "forward selection": partial(weighted, forward_selection(_mean_products(own))),
        "portfolio": partial(weighted, portfolio(np.mean([_mean_products(each) for each in files], 0))),
        "similarity ensemble": partial(similar, gate, centroids, borrowed),
    }


def _mean_products(stretches: Sequence[ValidationStretch]) -> np.ndarray:
    return np.sum([each.products for each in stretches], 0) / max(sum(each.values for each in stretches), 1)


def _weights(meta_set: MetaSet, gate: WindowGate) -> np.ndarray:
    batches = (read_batch(meta_set, chunk) for chunk in meta_set.chunks())
    return torch.cat([gate.weigh(batch.features, batch.available).mean(1) for batch in batches]).numpy()


def _times(meta_set: MetaSet) -> Any:
    """A file of several items has no one time axis, so its windows are numbered."""
    first, *others = meta_set.task.series.items
    return meta_set.numbers if others else first.timestamps[meta_set.part.windows.locate(meta_set.numbers)[1]]


def _best(scores: Mapping[str, PointErrors]) -> str:
    return min(scores, key=lambda name: scores[name].mse)
