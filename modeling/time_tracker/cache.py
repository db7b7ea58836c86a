"""What a layer keeps of earlier tokens while it decodes."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class LayerCache:
    keys: Tensor | None = None  # (series, heads, tokens, head width)
    values: Tensor | None = None
    router_total: Tensor | float = 0.0  # (series, 1, experts), the router's scores summed so far

    def extend(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.keys is not None and self.values is not None:
            keys, values = torch.cat([self.keys, keys], 2), torch.cat([self.values, values], 2)
        self.keys, self.values = keys, values
        return keys, values
