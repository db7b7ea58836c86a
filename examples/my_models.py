"""A Time Tracker with another feed-forward layer and another loss. From this folder:

timeloom pretrain --config my_tracker.yaml --output runs/mine
timeloom forecast data.csv --horizon 24 --model runs/mine --trust-remote-code
"""

from torch import Tensor, nn
from torch.nn import functional

from modeling import TimeTrackerConfig, TimeTrackerModel
from modeling.base import TrainingOutput


class MyConfig(TimeTrackerConfig):
    """A recipe's `model:` section can set these, beside Time Tracker's own."""

    gated_size: int = 96
    mirror_weight: float = 0.25


class SwiGLU(nn.Module):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.up = nn.Linear(width, 2 * inner, bias=False)
        self.down = nn.Linear(inner, width, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        gates, values = self.up(hidden).chunk(2, dim=-1)
        return self.down(functional.silu(gates) * values)


class MyTracker(TimeTrackerModel):
    config_class = MyConfig

    def __init__(self, config: MyConfig) -> None:
        super().__init__(config)
        for layer in self.layers:
            layer.shared = SwiGLU(config.hidden_size, config.gated_size)
        self.post_init()  # Gives the new layers their first weights.

    def forward(
        self,
        past_values: Tensor,
        future_values: Tensor,
        periods: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> TrainingOutput:
        """Time Tracker's loss on the windows (batch, variates, time), and on the same ones upside down."""
        upright = super().forward(past_values, future_values, periods, covariates).loss
        mirrored = super().forward(-past_values, -future_values, periods, covariates).loss
        return TrainingOutput(upright.lerp(mirrored, self.config.mirror_weight))
