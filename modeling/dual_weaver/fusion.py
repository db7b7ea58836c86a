"""The feature-fusion modules. Each maps (batch, variates, time) to the same shape, and starts at zero."""

from torch import Tensor, nn
from torch.nn import functional

from modeling.dual_weaver.configuration import DualWeaverConfig

KERNEL_SIZE = 5


class MLPFusion(nn.Module):
    """Mixes the variates at each step (eq. 14)."""

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__()
        self.expand = nn.Linear(config.variates, config.hidden_size)
        self.dropout = nn.Dropout(config.dropout)
        self.project = _zeroed(nn.Linear(config.hidden_size, config.variates))

    def forward(self, values: Tensor) -> Tensor:
        return self.project(self.dropout(functional.silu(self.expand(values.mT)))).mT


class CNNFusion(nn.Module):
    """Mixes the variates over a few steps (appendix C)."""

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__()
        width, further = config.hidden_size, range(config.blocks - 1)
        self.padding = (KERNEL_SIZE - 1, 0) if config.causal else (KERNEL_SIZE // 2,) * 2
        self.expand = nn.Conv1d(config.variates, width, KERNEL_SIZE)
        self.norm = nn.LayerNorm(width)
        self.dropout = nn.Dropout(config.dropout)
        self.project = _zeroed(nn.Conv1d(width, config.variates, KERNEL_SIZE))
        self.deeper = nn.ModuleList(nn.Conv1d(width, width, KERNEL_SIZE) for _ in further)
        self.deeper_norms = nn.ModuleList(nn.LayerNorm(width) for _ in further)

    def forward(self, values: Tensor) -> Tensor:
        for convolve, norm in [(self.expand, self.norm), *zip(self.deeper, self.deeper_norms, strict=True)]:
            values = self.dropout(functional.silu(norm(convolve(self._padded(values)).mT))).mT
        return self.project(self._padded(values))

    def _padded(self, values: Tensor) -> Tensor:
        return functional.pad(values, self.padding, mode="replicate")


def _zeroed(layer: nn.Module) -> nn.Module:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


FUSIONS = {"mlp": MLPFusion, "cnn": CNNFusion}
