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
    """Mixes the variates over a few steps on either side (appendix C)."""

    def __init__(self, config: DualWeaverConfig) -> None:
        super().__init__()
        self.expand = _convolution(config.variates, config.hidden_size)
        self.norm = nn.LayerNorm(config.hidden_size)
        self.dropout = nn.Dropout(config.dropout)
        self.project = _zeroed(_convolution(config.hidden_size, config.variates))

    def forward(self, values: Tensor) -> Tensor:
        return self.project(self.dropout(functional.silu(self.norm(self.expand(values).mT))).mT)


def _convolution(inputs: int, outputs: int) -> nn.Conv1d:
    return nn.Conv1d(inputs, outputs, KERNEL_SIZE, padding=KERNEL_SIZE // 2, padding_mode="replicate")


def _zeroed(layer: nn.Module) -> nn.Module:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


FUSIONS = {"mlp": MLPFusion, "cnn": CNNFusion}
