"""Time Tracker with experts in its head too, which holds most of the weights."""

import torch
from torch import Tensor, nn

from modeling.layers.norms import rms_normalized
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.experts import PrivateExperts
from modeling.time_tracker.model import TimeTrackerModel
from modeling.time_tracker.step_head import FeedForward


class RoutedFeedForward(FeedForward):
    """Half of the dense block's width is an expert's that each origin chooses."""

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config.head_size, config.head_size)
        self.private = PrivateExperts(config, config.private_experts, config.head_size, config.head_size)

    def forward(self, state: Tensor) -> Tensor:
        normalized = rms_normalized(state)
        scores = self.private.router(normalized).float()
        routed = self.private.route(normalized, scores, torch.ones_like(scores[..., 0]))
        return super().forward(state) + 2 * routed


class ExpertHeadTracker(TimeTrackerModel):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        self.head.layers = nn.ModuleList(RoutedFeedForward(config) for _ in range(config.head_layers))
        self.post_init()
