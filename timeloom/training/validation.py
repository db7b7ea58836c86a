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
    """The same figures on every rank. Each batch is cut into `parts`, to fit where training does."""
    was_training = model.training
    model.eval()
    try:
        if not callable(validation):
            return {"loss": _mean_loss(model, validation, ranks, parts)}
        result = validation(model)
        figures = result if isinstance(result, Mapping) else {"loss": result}
        return ranks.gather({name: float(value) for name, value in figures.items()})[0]
    finally:
        model.train(was_training)


def _mean_loss(model: Any, batches: Sequence[Mapping[str, Tensor]], ranks: Ranks, parts: int) -> float:
    """The mean over windows. The ranks share out the rows of each batch."""
    total, count = 0.0, 0.0
    for batch in batches:
        rows = len(next(iter(batch.values())))
        pieces = parts * ranks.count
        for piece in range(ranks.rank, pieces, ranks.count):
            start, stop = rows * piece // pieces, rows * (piece + 1) // pieces
            if stop > start:
                cut = {name: values[start:stop].to(ranks.device) for name, values in batch.items()}
                total += float(model(**cut).loss) * (stop - start)
                count += stop - start
    total, count = ranks.sum_numbers(total, count)
    if not count:
        raise TimeloomError("the validation data holds no windows.")
    return total / count
