"""DualWeaver's settings. docs/adapting.md explains each."""

from collections.abc import Sequence
from typing import Any

from modeling.base import ForecastConfig


class DualWeaverConfig(ForecastConfig):
    """`mean` and `scale` are the training part's. Without them, each window is standardised by its own.

    `blocks` and `causal` shape the CNN, which if `causal` reads no later step.
    """

    model_type = "dual_weaver"

    def __init__(
        self,
        backbone: dict[str, Any] | None = None,
        variates: int = 1,
        mean: Sequence[float] = (),
        scale: Sequence[float] = (),
        fusion: str = "mlp",
        hidden_size: int | None = None,
        dropout: float = 0.1,
        bound_weight: float = 1.0,
        surrogates: int = 2,
        blocks: int = 1,
        causal: bool = False,
        **kwargs: Any,
    ) -> None:
        self.backbone = backbone or {}
        self.variates = variates
        self.mean, self.scale = list(mean), list(scale)
        self.fusion = fusion
        self.hidden_size = hidden_size or min(max(2 ** (variates - 1).bit_length(), 32), 512)
        self.dropout = dropout
        self.bound_weight = bound_weight
        self.surrogates = surrogates
        self.blocks, self.causal = blocks, causal
        super().__init__(**kwargs)
        self.require_at_least(1, "variates", "hidden_size", "blocks")
        if fusion not in ("mlp", "cnn") or surrogates not in (1, 2):
            raise ValueError('fusion must be "mlp" or "cnn", and surrogates 1 or 2.')
        if (len(self.mean), len(self.scale)) not in ((0, 0), (variates, variates)):
            raise ValueError("mean and scale must have an entry for each variate, or be empty.")
