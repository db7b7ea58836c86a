"""Time Tracker's settings."""

from collections.abc import Sequence
from typing import Any

from modeling.base import DECILES, ForecastConfig

CALENDAR_PERIODS = (4, 5, 7, 12, 24, 48, 52, 60, 96, 144, 168, 288, 336, 365, 672)
# Undoes all that graph finetuning sets.
NO_GRAPH = {"mixed_layers": 0, "graph_variates": 0, "graph_length": None, "neighbor_gain": 1.0}
NO_GRAPH |= dict.fromkeys(("gated_mixing", "known_graph", "lagged_graph"), False)


class TimeTrackerConfig(ForecastConfig):
    """docs/time-tracker.md explains each setting.

    Example:
        >>> TimeTrackerConfig(head="steps", head_edition=2, group_layers=1, hidden_size=64)
    """

    model_type = "time_tracker"

    def __init__(
        self,
        context_length: int = 2048,
        quantile_levels: Sequence[float] = DECILES,
        patch_length: int = 32,
        output_patches: int = 24,
        scored_patches: int = 3,
        seasonal_periods: Sequence[int] = CALENDAR_PERIODS,
        normalization: str = "running",
        relative_loss: bool = True,
        flip_average: bool = False,
        interval_scale: float = 1.0,
        hidden_size: int = 128,
        num_hidden_layers: int = 4,
        num_attention_heads: int = 4,
        head_size: int = 256,
        pre_norm: bool = True,
        expert_size: int = 128,
        shared_experts: int = 1,
        private_experts: int = 4,
        experts_per_token: int = 1,
        balance_rate: float = 1e-3,
        mixed_layers: int = 0,
        max_neighbors: int = 8,
        edge_ceiling: float = 0.9,
        edge_temperature: float = 0.5,
        gated_mixing: bool = False,
        graph_length: int | None = None,
        graph_variates: int = 0,
        known_graph: bool = False,
        lagged_graph: bool = False,
        neighbor_gain: float = 1.0,
        head: str = "patches",
        head_layers: int = 2,
        step_size: int = 64,
        scored_steps: int = 24,
        attended_length: int | None = None,
        head_edition: int = 1,
        group_layers: int = 0,
        **kwargs: Any,
    ) -> None:
        self.patch_length = patch_length
        self.output_patches = output_patches
        self.scored_patches = scored_patches
        self.seasonal_periods = sorted(set(seasonal_periods))
        self.normalization = normalization
        self.relative_loss = relative_loss
        self.flip_average = flip_average
        self.interval_scale = interval_scale
        self.hidden_size = hidden_size
        self.num_hidden_layers = num_hidden_layers
        self.num_attention_heads = num_attention_heads
        self.head_size = head_size
        self.pre_norm = pre_norm
        self.expert_size = expert_size
        self.shared_experts = shared_experts
        self.private_experts = private_experts
        self.experts_per_token = experts_per_token
        self.balance_rate = balance_rate
        self.mixed_layers = mixed_layers
        self.max_neighbors = max_neighbors
        self.edge_ceiling = edge_ceiling
        self.edge_temperature = edge_temperature
        self.gated_mixing = gated_mixing
        self.graph_length = graph_length
        self.graph_variates = graph_variates
        self.known_graph = known_graph
        self.lagged_graph = lagged_graph
        self.neighbor_gain = neighbor_gain
        self.head = head
        self.head_layers = head_layers
        self.step_size = step_size
        self.scored_steps = scored_steps
        self.attended_length = attended_length
        self.head_edition = head_edition
        self.group_layers = group_layers
        super().__init__(context_length=context_length, quantile_levels=quantile_levels, **kwargs)
        self._check()

    @property
    def context_tokens(self) -> int:
        """The most tokens that the layers attend to."""
        return -(-min(self.context_length, self.attended_length or self.context_length) // self.patch_length)

    @property
    def reach(self) -> int:
        """The most steps that one pass forecasts."""
        return self.output_patches * self.patch_length

    @property
    def flips(self) -> bool:
        """Whether a forecast is averaged with that of the series upside down. It needs symmetric levels."""
        mirrored = [round(1 - level, 12) for level in reversed(self.quantile_levels)]
        return self.flip_average and self.quantile_levels == mirrored

    def _check(self) -> None:
        self.require_at_least(1, "patch_length", "output_patches", "scored_patches", "head_size")
        self.require_at_least(1, "hidden_size", "num_hidden_layers", "num_attention_heads")
        self.require_at_least(1, "expert_size", "shared_experts", "experts_per_token", "max_neighbors")
        self.require_at_least(0, "private_experts", "mixed_layers", "graph_variates", "group_layers")
        self.require_at_least(1, "head_layers", "step_size", "scored_steps")
        for name in ("graph_length", "attended_length"):
            if getattr(self, name) is not None:
                self.require_at_least(1, name)
        if self.head not in ("patches", "steps"):
            raise ValueError(f'head must be "patches" or "steps", not {self.head!r}.')
        if self.attended_length and self.head != "steps":
            raise ValueError('attended_length needs head: "steps".')
        if self.head_edition not in (1, 2):
            raise ValueError(f"head_edition must be 1 or 2, not {self.head_edition!r}.")
        if self.head_edition == 2 and (self.head != "steps" or len(self.quantile_levels) < 2):
            raise ValueError('head_edition: 2 needs head: "steps", and quantile_levels.')
        if self.group_layers and self.head_edition < 2:
            raise ValueError("group_layers needs head_edition: 2.")
        if self.known_graph and not self.graph_variates:
            raise ValueError("known_graph needs graph_variates.")
        if self.lagged_graph and not (self.graph_variates and self.gated_mixing):
            raise ValueError("lagged_graph needs graph_variates and gated_mixing.")
        if self.graph_variates and not (self.mixed_layers or self.group_layers):
            raise ValueError("graph_variates needs mixed_layers or group_layers.")
        if self.hidden_size % (2 * self.num_attention_heads):
            raise ValueError("hidden_size must be a multiple of twice num_attention_heads.")
        if 0 < self.private_experts < self.experts_per_token:
            raise ValueError("experts_per_token cannot exceed private_experts.")
        if max(self.mixed_layers, self.group_layers) > self.num_hidden_layers:
            raise ValueError("mixed_layers and group_layers cannot exceed num_hidden_layers.")
        if self.scored_patches == 1 < self.output_patches:
            raise ValueError("scored_patches must be 2 or more, or only the first output patch is trained.")
        if not all(isinstance(period, int) and period > 1 for period in self.seasonal_periods):
            raise ValueError("seasonal_periods must be whole numbers of 2 or more.")
        if not self.interval_scale > 0:
            raise ValueError(f"interval_scale must be above 0, not {self.interval_scale}.")
        if self.normalization not in ("running", "recent"):
            raise ValueError(f'normalization must be "running" or "recent", not {self.normalization!r}.')
        if not 0 < self.edge_ceiling < 1 or self.edge_temperature <= 0:
            raise ValueError("edge_ceiling must lie between 0 and 1, and edge_temperature above 0.")
