"""Score a model on data that training never sees."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from timeloom.errors import TimeloomError
from timeloom.training.ranks import Ranks

# Fixed batches, the same on every rank; or a function of the model that it is handed, which returns the
# loss, or figures by name with "loss" among them.
Validation = Sequence[Mapping[str, Tensor]] | Callable[[Any], float | Mapping[str, float]]


@torch.no_grad()
def validate(model: Any, validation: Validation, ranks: Ranks, parts: int) -> dict[str, float]:
    """The same figures on every rank."""
    if not callable(validation):
        return {"loss": mean_loss(lambda **batch: model(**batch).loss, validation, ranks, parts)}
    result = validation(model)
    figures = result if isinstance(result, Mapping) else {"loss": result}
    return ranks.gather({name: float(value) for name, value in figures.items()})[0]


@torch.no_grad()
def mean_loss(
    loss_of: Callable[..., Tensor], batches: Sequence[Mapping[str, Tensor]], ranks: Ranks, parts: int
) -> float:
    """The mean over windows. Each rank takes a share of a batch in `parts`, to fit where training does."""
    total, count = 0.0, 0.0
    for batch in batches:
        rows = len(next(iter(batch.values())))
        pieces = min(parts, -(-rows // ranks.count)) * ranks.count
        for piece in range(ranks.rank, pieces, ranks.count):
            start, stop = rows * piece // pieces, rows * (piece + 1) // pieces
            # Under ZeRO-3 every pass needs every rank, so one with no rows runs a row that does not count.
            cut = {name: each[start : max(stop, start + 1)].to(ranks.device) for name, each in batch.items()}
            loss = float(loss_of(**cut))
            if stop > start:
                total, count = total + loss * (stop - start), count + stop - start
    total, count = ranks.sum_numbers(total, count)
    if not count:
        raise TimeloomError("the validation data holds no windows.")
    return total / count
