"""Time Tracker: patches in, quantiles of the patches ahead out."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.base import Forecast, ForecastModel, TrainingOutput
from modeling.time_tracker.attention import AnyVariateAttention, Positions
from modeling.time_tracker.cache import LayerCache
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.experts import PrivateExperts
from modeling.time_tracker.graph import FrequencyGraph, Graph
from modeling.time_tracker.head import PatchHead
from modeling.time_tracker.layer import DecoderLayer
from modeling.time_tracker.levels import tame_outliers
from modeling.time_tracker.loss import (
    choose_scored_patches,
    choose_scored_steps,
    gather_steps,
    gather_targets,
    next_patch_loss,
    step_loss,
)
from modeling.time_tracker.patches import Patches, cut_into_patches, describe_locally, describe_patches
from modeling.time_tracker.seasons import FEATURES_PER_PERIOD, Seasons, remember_seasons
from modeling.time_tracker.step_head import StepHead


class PatchEmbedding(nn.Module):
    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__()
        self.is_local = config.head == "steps"
        more = (
            config.patch_length + 1 if self.is_local else FEATURES_PER_PERIOD * len(config.seasonal_periods)
        )
        self.project = nn.Linear(2 * config.patch_length + 3 + more, config.hidden_size)

    def forward(self, patches: Patches, seasons: Seasons | None, start: int) -> Tensor:
        features = describe_patches(patches)
        if self.is_local:
            features = torch.cat([features, describe_locally(patches)], -1)
        elif seasons is not None:
            features = torch.cat([features, seasons.features], -1)
        # Periods longer than the series have no features.
        features = functional.pad(features[:, start:], (0, self.project.in_features - features.shape[-1]))
        # Autocast would else leave the whole residual stream in half precision.
        return self.project(features.to(self.project.bias.dtype)).to(self.project.bias.dtype)


class TimeTrackerModel(ForecastModel):
    config_class = TimeTrackerConfig
    supports_gradient_checkpointing = True

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        first_mixed = config.num_hidden_layers - config.mixed_layers
        self.embedding = PatchEmbedding(config)
        self.graph = FrequencyGraph(config) if config.mixed_layers else None
        self.layers = nn.ModuleList(
            DecoderLayer(config, mixed=index >= first_mixed) for index in range(config.num_hidden_layers)
        )
        self.norm = nn.RMSNorm(config.hidden_size, eps=1e-6) if config.pre_norm else nn.Identity()
        self.head = StepHead(config) if config.head == "steps" else PatchHead(config)
        # Set while the univariate layers are frozen, to recall their output for a window seen before.
        self.memo: Callable[[Tensor, Callable[[], Tensor]], Tensor] | None = None
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return self.graph is not None

    @property
    def reads_periods(self) -> bool:
        return self.config.head == "steps"

    def forward(
        self, past_values: Tensor, future_values: Tensor, periods: Tensor | None = None
    ) -> TrainingOutput:
        """Score each token of the past on what comes after it.

        With mixed layers only the last token is scored, since the graph has seen the whole past.
        """
        config = self.config
        patches, seasons = self._read(past_values.flatten(0, 1))
        hidden = self._decode(patches, seasons, self._link(patches, past_values.shape[1]))
        if self.mixes_variates:
            hidden = hidden[:, -1:]
        future, scoring = future_values.flatten(0, 1), (config.quantile_levels, config.relative_loss)
        reach = min(config.output_patches * config.patch_length, future.shape[1])
        if config.head == "steps":
            steps = choose_scored_steps(hidden.shape[1], reach, config.scored_steps, hidden.device)
            prediction = self.head(hidden, steps, patches, _calendar(past_values, periods))
            return TrainingOutput(step_loss(prediction, gather_steps(patches, future, steps), *scoring))
        reach = -(-reach // config.patch_length)
        ahead = choose_scored_patches(hidden.shape[1], reach, config.scored_patches, hidden.device)
        prediction = self.head(hidden, ahead, patches, seasons)
        return TrainingOutput(next_patch_loss(prediction, gather_targets(patches, future, ahead), *scoring))

    def forecast(
        self,
        past_values: Tensor,
        prediction_length: int,
        use_cache: bool = True,
        periods: Tensor | None = None,
    ) -> Forecast:
        self._check_request(past_values, prediction_length)
        past = past_values[..., -self.config.context_length :]
        levels = self.config.quantile_levels
        roll_out = partial(self._roll_out, horizon=prediction_length, use_cache=use_cache, periods=periods)
        quantiles = roll_out(past)
        if self.config.flip_average and levels == [round(1 - level, 12) for level in reversed(levels)]:
            quantiles = (quantiles - roll_out(-past).flip(-1)) / 2
        median = quantiles[..., self._median, None]
        quantiles = median + self.config.interval_scale * (quantiles - median)
        quantiles = quantiles.to(torch.promote_types(past.dtype, torch.float32))
        return Forecast(point=quantiles[..., self._median], quantiles=quantiles if levels else None)

    def adjacency(self, past_values: Tensor) -> Tensor:
        """(batch, variates, variates): 1 where the row's variate attends to the column's."""
        batch, variates, _ = past_values.shape
        patches, _ = self._read(past_values[..., -self.config.context_length :].flatten(0, 1))
        alone = torch.eye(variates, device=past_values.device).repeat(batch, 1, 1)
        graph = self._link(patches, variates)
        return alone if graph is None else alone.scatter(2, graph.neighbors, graph.edges)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """Balance the experts, with one sum over the ranks and one read by the host for all the layers."""
        routed = [layer.private for layer in self.layers if isinstance(layer.private, PrivateExperts)]
        if not routed:
            return {}
        loads = sum_over_ranks(torch.stack([experts.take_load() for experts in routed]))
        shares = torch.stack([experts.rebalance(load) for experts, load in zip(routed, loads, strict=True)])
        return {
            f"expert_load/{layer}/{expert}": share
            for layer, row in enumerate(shares.tolist())
            for expert, share in enumerate(row)
        }

    def compile_for_training(self) -> None:
        """Compile the layers, which share one graph, and the patch head. The rest would gain nothing."""
        for module in (*self.layers, *([self.head] if self.config.head == "patches" else [])):
            module.compile(dynamic=False)

    @property
    def _median(self) -> int:
        return self.config.quantile_levels.index(0.5) if self.config.quantile_levels else 0

    def _read(self, series: Tensor) -> tuple[Patches, Seasons | None]:
        with torch.autocast(series.device.type, enabled=False):
            patches = cut_into_patches(series, self.config.patch_length, self.config.normalization)
            periods = self.config.seasonal_periods if self.config.head == "patches" else ()
            return patches, remember_seasons(patches, periods)

    def _link(self, patches: Patches, variates: int) -> Graph | None:
        is_lone = variates == 1 and self.config.gated_mixing
        return None if self.graph is None or is_lone else self.graph(patches, variates)

    def _decode(
        self,
        patches: Patches,
        seasons: Seasons | None,
        graph: Graph | None,
        caches: list[LayerCache] | None = None,
    ) -> Tensor:
        """Hidden states (series, tokens, width) of the tokens that `caches` have not seen."""
        start = caches[0].keys.shape[2] if caches and caches[0].keys is not None else 0
        first_mixed = len(self.layers) - self.config.mixed_layers
        live, skipped = patches.count > 0, start
        if self.config.head == "steps":
            # One token more tells the first how its units moved.
            patches, live = (
                patches.last(self.config.context_tokens + 1),
                live[:, -self.config.context_tokens :],
            )
            skipped = -self.config.context_tokens

        def through(hidden: Tensor, indices: range) -> Tensor:
            if indices:
                positions = Positions.of(live, start, self.config, hidden.dtype)
                for index in indices:
                    hidden = self.layers[index](hidden, positions, graph, caches[index] if caches else None)
            return hidden

        def univariate() -> Tensor:
            return through(self.embedding(patches, seasons, skipped), range(first_mixed))

        if self.memo is None or caches:
            hidden = univariate()
        else:
            hidden = self.memo(torch.cat([patches.values, patches.observed], 1), univariate)
        if graph is not None and graph.identities is not None:
            hidden = hidden + graph.identities.to(hidden.dtype)
        return self.norm(through(hidden, range(first_mixed, len(self.layers))))

    def _roll_out(self, past: Tensor, horizon: int, use_cache: bool, periods: Tensor | None) -> Tensor:
        """(batch, variates, horizon, levels). Past the head's reach, the median is fed back as data."""
        config = self.config
        series = past.flatten(0, 1)
        reach = config.output_patches * config.patch_length
        if config.head == "steps":
            series, use_cache = tame_outliers(series, config.patch_length), False
        recomputed = self.training and self.is_activation_checkpointing
        caches = (
            [LayerCache() for _ in self.layers] if use_cache and horizon > reach and not recomputed else None
        )
        graph = None
        blocks: list[Tensor] = []
        for done in range(0, horizon, reach):
            patches, seasons = self._read(series)
            graph = graph or self._link(patches, past.shape[1])
            hidden = self._decode(patches, seasons, graph, caches)[:, -1:]
            wanted = min(reach, horizon - done)
            if config.head == "steps":
                steps = torch.arange(1, wanted + 1, device=series.device)[None]
                block = self.head(hidden, steps, patches, _calendar(past, periods)).quantiles[:, 0]
            else:
                ahead = torch.arange(-(-wanted // config.patch_length), device=series.device)[None]
                block = self.head(hidden, ahead, patches, seasons).quantiles.mT.flatten(1, 3)
            block = patches.restore(block)
            blocks.append(self._keep_width(block, blocks[-1]) if blocks else block)
            series = torch.cat([series, block[..., self._median]], 1)
        return torch.cat(blocks, 1)[:, :horizon].unflatten(0, past.shape[:2])

    def _keep_width(self, block: Tensor, earlier: Tensor) -> Tensor:
        """A median looks easy to forecast, so intervals are kept at least as wide as in the patch before."""
        middle = slice(self._median, self._median + 1)
        floor = (earlier - earlier[..., middle])[:, -self.config.patch_length :].mean(1, keepdim=True)
        offsets = block - block[..., middle]
        return block[..., middle] + torch.where(offsets.abs() > floor.abs(), offsets, floor)

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Linear):
            # The head starts near the seasonal templates' blend.
            gain = 0.05 if module in self.head.outputs else 0.6
            nn.init.normal_(module.weight, std=gain * module.in_features**-0.5)
            if module.bias is not None:
                nn.init.zeros_(module.bias)
        elif isinstance(module, PrivateExperts):
            nn.init.normal_(module.up, std=0.6 * self.config.hidden_size**-0.5)
            nn.init.normal_(module.down, std=0.6 * self.config.expert_size**-0.5)
            nn.init.zeros_(module.balance)
        elif isinstance(module, nn.Embedding):
            nn.init.normal_(module.weight, std=0.1)
        elif isinstance(module, nn.RMSNorm) and module.elementwise_affine:
            nn.init.ones_(module.weight)
        elif isinstance(module, FrequencyGraph):
            for weights in module.parameters():
                nn.init.zeros_(weights)
        elif isinstance(module, AnyVariateAttention) and module.mixed:
            for weights in module.parameters(recurse=False):
                nn.init.zeros_(weights)


def _calendar(past_values: Tensor, periods: Tensor | None) -> Tensor:
    """`periods` for each variate, and zeros where there are no time stamps."""
    batch, variates, _ = past_values.shape
    if periods is None:
        return torch.zeros(batch * variates, 4, device=past_values.device)
    if periods.shape != (batch, 4):
        raise ValueError(f"periods must have the shape ({batch}, 4), not {tuple(periods.shape)}.")
    return periods.float()[:, None].expand(-1, variates, -1).flatten(0, 1)
