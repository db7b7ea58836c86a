"""The simpler ensembles that a fusor has to beat, each chosen on validation windows alone."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fuse.metaset import MetaSet
from modeling.fusor.gate import FusorGate, blend

SELECTION_ROUNDS = 100
STRETCHES = 4  # The pieces of a validation part that the similarity ensemble tells apart.


class Batch(NamedTuple):
    features: Tensor  # (windows, variates, features)
    targets: Tensor  # (windows, variates, horizon)
    available: Tensor  # (windows, members)
    alone: Tensor  # (windows, members, variates, horizon). A dropped member repeats the last value.
    together: Tensor  # The same, where a dropped member is the mean of the others.


Ensemble = Callable[[Batch], Tensor]


class Stretch(NamedTuple):
    """Consecutive validation windows. Weights w that add up to 1 err by w @ products @ w, squared."""

    products: np.ndarray  # (members, members), summed over the scored values
    values: int
    centroid: Tensor  # (features,), standardised


def read_batch(meta_set: MetaSet, positions: np.ndarray) -> Batch:
    features, forecasts, targets, _ = meta_set.take(positions).values()
    available = ~forecasts[:, :, 0, 0].isnan()
    if available.all():
        return Batch(features, targets, available, forecasts, forecasts)
    kept, last = available[..., None, None], meta_set.last_values(positions)[:, None].nan_to_num()
    others = forecasts.nanmean(1, keepdim=True).where(kept.any(1, keepdim=True), last)
    return Batch(features, targets, available, forecasts.where(kept, last), forecasts.where(kept, others))


def fused(gate: FusorGate, batch: Batch) -> Tensor:
    forecast = blend(gate.weigh(batch.features, batch.available), batch.alone)
    return forecast.where(batch.available.any(-1)[:, None, None], batch.alone[:, 0])


def single(member: int, batch: Batch) -> Tensor:
    return batch.alone[:, member]


def weighted(weights: np.ndarray, batch: Batch) -> Tensor:
    return blend(torch.from_numpy(weights).float()[None, None], batch.together)


def median(members: list[int], batch: Batch) -> Tensor:
    ordered = np.sort(batch.together[:, members].movedim(1, -1).contiguous().numpy())
    return torch.from_numpy(ordered[..., len(members) // 2] + ordered[..., (len(members) - 1) // 2]) / 2


def similar(gate: FusorGate, centroids: Tensor, weights: Tensor, batch: Batch) -> Tensor:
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


def measure_stretches(validation: MetaSet, gate: FusorGate) -> list[Stretch]:
    stretches = []
    for positions in np.array_split(np.arange(len(validation)), min(STRETCHES, len(validation))):
        piece = validation.subset(slice(positions[0], positions[-1] + 1))
        products, values, centroid = np.zeros((len(piece.forecasts),) * 2), 0, torch.zeros_like(gate.center)
        for chunk in piece.chunks():
            batch = read_batch(piece, chunk)
            errors = (
                (batch.together - batch.targets[:, None]).nan_to_num().transpose(0, 1).flatten(1).double()
            )
            products += (errors @ errors.T).numpy()
            values += int(batch.targets.isfinite().sum())
            centroid += gate.standardize(batch.features).mean(1).sum(0) / len(piece)
        stretches.append(Stretch(products, values, centroid))
    return stretches


def top_k_ensembles(ranking: list[int]) -> dict[str, Ensemble]:
    ensembles: dict[str, Ensemble] = {}
    for count in range(1, len(ranking) + 1):
        weights = np.isin(np.arange(len(ranking)), ranking[:count]) / count
        ensembles[f"mean of top {count}"] = partial(weighted, weights)
        ensembles[f"median of top {count}"] = partial(median, ranking[:count])
    return ensembles


def selected_ensembles(
    own: Sequence[Stretch], files: Sequence[Sequence[Stretch]], gate: FusorGate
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


def _mean_products(stretches: Sequence[Stretch]) -> np.ndarray:
    return np.sum([each.products for each in stretches], 0) / max(sum(each.values for each in stretches), 1)
