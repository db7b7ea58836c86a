"""The part of a tensor that one rank holds. Every layout hands its state in and out in this form."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from timeloom.training.ranks import Ranks


@dataclass(frozen=True)
class Slice:
    """`values` is a flat view of the elements from `start` on, of a tensor of `shape`.

    If `is_shared_out`, each element is on one rank, and a rank may have none. Else every rank has them all.
    """

    values: Tensor
    shape: torch.Size
    start: int = 0
    is_shared_out: bool = False

    @classmethod
    def of(cls, whole: Tensor) -> "Slice":
        return cls(whole.detach().view(-1), whole.shape)

    @property
    def stop(self) -> int:
        return self.start + len(self.values)

    def copy_to_host(self) -> "Slice":
        return replace(self, values=self.values.to("cpu", copy=True))

    def fill_from(self, whole: Tensor) -> None:
        self.values.copy_(whole.reshape(-1)[self.start : self.stop])

    def gather(self, ranks: Ranks) -> Tensor:
        """The whole tensor, which may share memory with `values`. Every rank must call this."""
        if not self.is_shared_out:
            return self.values.view(self.shape)
        whole = self.values.new_zeros(self.shape.numel(), device=ranks.device)
        whole[self.start : self.stop] = self.values
        return ranks.sum_in_place(whole).view(self.shape)


Slices = dict[str, Slice]


def whole_shape(weights: Tensor) -> torch.Size:
    """ZeRO-3 empties a parameter while it is not in use, and notes its shape."""
    return getattr(weights, "ds_shape", weights.shape)
