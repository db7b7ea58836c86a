"""Time Tracker with TimeMosaic's adaptive patches, so that the two can be compared under one head."""

from typing import Any

from torch import Tensor

from modeling.base import TrainingOutput
from modeling.time_mosaic.model import AdaptivePatchEmbedding, TimeMosaicConfig, budget_loss
from modeling.time_tracker.attention import Positions
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.inputs import Inputs
from modeling.time_tracker.model import TimeTrackerModel


class AdaptivePatchTracker(TimeTrackerModel):
    """Each patch is a region, cut as its classifier chooses. The head reads each region's last token."""

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        sizes = [config.patch_length // parts for parts in (4, 2, 1)]
        self.cutting = TimeMosaicConfig(sizes, hidden_size=config.hidden_size, position_encoding="none")
        self.mosaic = AdaptivePatchEmbedding(self.cutting)
        self.post_init()

    def forward(self, *arguments: Any, **named: Any) -> TrainingOutput:
        loss = super().forward(*arguments, **named).loss
        return TrainingOutput(loss + self.cutting.budget_weight * budget_loss(self._choices, None))

    def _decode(  # type: ignore[override]
        self, inputs: Inputs, graph: None, caches: None = None, tokens: int = 0, only_last: bool = False
    ) -> Tensor:
        patches, parts = inputs.patches.last(tokens), self.cutting.region_tokens
        shapes = (patches.normalize(patches.values) * patches.observed).asinh()
        fine, self._choices = self.mosaic(shapes.flatten(1))
        # The region's own token brings the mask and the units, which TimeMosaic's patches lack.
        hidden = fine.float() + self.embedding(inputs, -tokens).repeat_interleave(parts, 1)
        finer = TimeTrackerConfig.from_dict(
            self.config.to_dict() | {"patch_length": self.cutting.patch_sizes[0]}
        )
        positions = Positions.of(patches.count.repeat_interleave(parts, 1) > 0, 0, finer, hidden.dtype)
        near, last = self._neighborhood(inputs, tokens), slice(parts - 1, None, parts)
        for index, layer in enumerate(self.layers, len(self.group_layers) - len(self.layers)):
            if near is not None and index >= 0:
                hidden = hidden + self.group_layers[index](hidden[:, last], near).repeat_interleave(parts, 1)
            hidden = layer(hidden, positions, None, None)
        return self.norm(hidden[:, -1:] if only_last else hidden[:, last])
