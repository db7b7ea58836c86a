"""Time Tracker: patches in, quantiles of the patches ahead out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from modeling.base import Forecast, ForecastModel, RollingForecast, TrainingOutput, rolling_steps
from modeling.time_tracker.attention import AnyVariateAttention, KVCache, Positions
from modeling.time_tracker.configuration import TimeTrackerConfig
from modeling.time_tracker.experts import PrivateExperts
from modeling.time_tracker.graph import FrequencyGraph, Graph
from modeling.time_tracker.head import PatchHead
from modeling.time_tracker.inputs import ALONE, Exogenous, Inputs, PatchEmbedding, calendar_of
from modeling.time_tracker.layer import DecoderLayer
from modeling.time_tracker.levels import snap_to_bounds
from modeling.time_tracker.mixing import GroupAttention, Neighborhood
from modeling.time_tracker.neighbors import LeadAttention, NeighborPatches, ShutLinear
from modeling.time_tracker.patches import Patches, cut_into_patches
from modeling.time_tracker.step_head import StepHead


class TimeTrackerModel(ForecastModel):
    """A causal decoder over patches, with a mixture of experts and attention across variates.

    Args:
        config: Its sizes and parts.

    Example:
        >>> model = TimeTrackerModel(TimeTrackerConfig(context_length=256, hidden_size=64)).eval()
        >>> model.forecast(torch.randn(8, 3, 256), 96).quantiles.shape
        torch.Size([8, 3, 96, 9])
    """

    config_class = TimeTrackerConfig
    supports_gradient_checkpointing = True

    def __init__(self, config: TimeTrackerConfig) -> None:
        super().__init__(config)
        first_mixed = config.num_hidden_layers - config.mixed_layers
        self.embedding = PatchEmbedding(config)
        self.graph = FrequencyGraph(config) if config.mixed_layers or config.graph_variates else None
        self.layers = nn.ModuleList(
            DecoderLayer(config, mixed=index >= first_mixed) for index in range(config.num_hidden_layers)
        )
        self.group_layers = nn.ModuleList(GroupAttention(config) for _ in range(config.group_layers))
        self.norm = nn.RMSNorm(config.hidden_size, eps=1e-6) if config.pre_norm else nn.Identity()
        self.head = StepHead(config) if config.head == "steps" else PatchHead(config)
        self.neighbor_patches = (
            NeighborPatches(config) if config.lagged_graph and config.mixed_layers else None
        )
        self.lead_attention = LeadAttention(config) if config.lagged_graph else None
        # Set while the univariate layers are frozen, to recall their output for a window seen before.
        self.memo: Callable[[Tensor, Callable[[], Tensor]], Tensor] | None = None
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return self.graph is not None or self.reads_covariates

    @property
    def reads_covariates(self) -> bool:
        return self.config.group_layers > 0

    @property
    def graph_layers(self) -> int:
        """How many of the last layers the graph reaches."""
        return 0 if self.graph is None else self.config.mixed_layers or self.config.group_layers

    @property
    def reads_periods(self) -> bool:
        return self.config.head == "steps"

    @property
    def more_hidden_prefixes(self) -> tuple[str, ...]:
        """Matrices outside the layers that Muon steps too. Runs of the first edition keep AdamW for them."""
        head = ("enter", "inform", "condition", "step_", "gates.trends.inform", "gates.regression.inform")
        more = ("embedding.", "group_layers.", *(f"head.{name}" for name in head))
        return more if self.config.head_edition > 1 else ()

    @property
    def median(self) -> int:
        """Its place among the levels."""
        return self.config.quantile_levels.index(0.5) if self.config.quantile_levels else 0

    def forward(
        self,
        past_values: Tensor,
        future_values: Tensor,
        periods: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> TrainingOutput:
        """Score each token of the past on what comes after it.

        With mixed layers, only the tokens that come after all that the graph has seen are scored.

        Args:
            past_values: (batch, variates, time), NaN where missing.
            future_values: (batch, variates, horizon).
            periods: As for `forecast`.
            covariates: (batch, covariates, time + horizon), as for `forecast`.

        Returns:
            The `loss`, a mean over series.

        Example:
            >>> model(*torch.randn(8, 3, 352).split([256, 96], -1)).loss.backward()
        """
        (_, variates, length), horizon = past_values.shape, future_values.shape[2]
        calendar = calendar_of(past_values, periods if self.reads_periods else None)
        origins = self._origins(length) if self.config.lagged_graph else 1
        scored = origins if self.graph is not None else self.config.context_tokens
        exogenous = Exogenous.of(past_values, covariates, horizon, self.config)
        graph = self._link(past_values.flatten(0, 1), variates, origins)
        inputs = self._read(past_values.flatten(0, 1), calendar, exogenous, horizon, graph, scored)
        hidden = self._decode(inputs, graph, tokens=self.head.attended_tokens)
        if self.graph is not None:
            hidden = hidden[:, -origins:]
        return TrainingOutput(self.head.loss(hidden, inputs, calendar, future_values.flatten(0, 1)))

    def forecast(
        self,
        past_values: Tensor,
        prediction_length: int,
        use_cache: bool = True,
        periods: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Forecast:
        """Forecast each variate, in its own units.

        Args:
            past_values: (batch, variates, time), NaN where missing.
            prediction_length: Any number of steps.
            use_cache: Whether the patch head decodes through a KV cache.
            periods: (batch, 4), the steps in an hour, a day, a week and a year, or zeros.
            covariates: (batch, covariates, time + prediction_length), for a model with `group_layers`. One
                whose future is NaN is known only up to now.

        Returns:
            `point` (batch, variates, prediction_length), `quantiles` with one more axis, and from the second
            edition of the head the `mean`.

        Example:
            >>> model.forecast(torch.randn(8, 1, 512), 28).point.shape
            torch.Size([8, 1, 28])
        """
        self._check_request(past_values, prediction_length)
        exogenous = Exogenous.of(past_values, covariates, prediction_length, self.config)
        calendar = calendar_of(past_values, periods if self.reads_periods else None)
        sides = [
            self._roll_out(series, calendar, exogenous, prediction_length, use_cache)
            for series in self.sides_of(past_values)
        ]
        return self._to_forecast(self.join_sides(sides), past_values)

    def forecast_rolling(
        self,
        past_values: Tensor,
        prediction_length: int,
        periods: Tensor | None = None,
        covariates: Tensor | None = None,
        **unread: Tensor,
    ) -> RollingForecast:
        config, (_, variates, length) = self.config, past_values.shape
        exogenous = Exogenous.of(past_values, covariates, prediction_length, self.config)
        calendar = calendar_of(past_values, periods if self.reads_periods else None)
        origins, horizon, sides = self._origins(length), min(prediction_length, config.reach), []
        for side in self.sides_of(past_values):
            graph = self._link(side, variates, origins)
            inputs = self._read(side, calendar, exogenous, prediction_length, graph, origins)
            hidden = self._decode(inputs, graph, tokens=self.head.attended_tokens)[:, -origins:]
            quantiles, steps = self.head.forecast_rolling(hidden, inputs, calendar, horizon)
            quantiles = self._follow_leads(quantiles, steps, hidden, inputs.patches, graph)
            sides.append(inputs.patches.restore_each(quantiles).flatten(1, 2))
        # A token that has seen far less than the last is no example of the forecasts that will be asked for.
        counts = inputs.patches.count[:, -origins:, None]
        is_scored = (4 * counts > counts[:, -1:]).expand(-1, -1, steps.shape[1]).flatten(1)
        quantiles = self.join_sides(sides).where(is_scored[..., None], torch.nan)
        ends = length - 1 + config.patch_length * torch.arange(1 - origins, 1, device=steps.device)
        return RollingForecast(self._to_forecast(quantiles, past_values), (ends[:, None] + steps).flatten())

    def sides_of(self, past_values: Tensor) -> list[Tensor]:
        """The (series, time) to forecast from: the past, and with `flip_average` the past upside down."""
        series = self.head.prepare(past_values[..., -self.config.context_length :].flatten(0, 1))
        return [series, -series] if self.config.flips else [series]

    def join_sides(self, sides: list[Tensor]) -> Tensor:
        """The final quantiles, from those of each of `sides_of`. All are (series, horizon, levels)."""
        quantiles, levels = sides[0], len(self.config.quantile_levels) or 1
        if self.config.flips:
            mirrored = [*reversed(range(levels)), *([levels] if self.config.head_edition > 1 else [])]
            quantiles = (quantiles - sides[1][..., mirrored]) / 2
        if self.config.interval_scale == 1:
            return quantiles
        median = quantiles[..., self.median : self.median + 1]
        return median + self.config.interval_scale * (quantiles - median)

    def next_block(
        self,
        series: Tensor,
        calendar: Tensor,
        steps: int,
        graph: Graph | None = None,
        caches: list[KVCache] | None = None,
        exogenous: Exogenous = ALONE,
    ) -> Tensor:
        """Quantiles (series, steps, levels) of up to `config.reach` steps, in the units of `series`."""
        inputs = self._read(series, calendar, exogenous, steps, graph)
        hidden = self._decode(inputs, graph, caches, self.head.attended_tokens, only_last=True)
        quantiles = self.head.forecast(hidden, inputs, calendar, steps)
        if graph is not None:
            ahead = torch.arange(1, steps + 1, device=series.device)[None]
            quantiles = self._follow_leads(quantiles[:, None], ahead, hidden, inputs.patches, graph)[:, 0]
        quantiles = inputs.patches.restore(quantiles)
        return snap_to_bounds(quantiles, series) if self.config.head_edition > 1 else quantiles

    def keep_width(self, block: Tensor, earlier: Tensor) -> Tensor:
        """A median looks easy to forecast, so intervals are kept at least as wide as in the patch before."""
        middle = slice(self.median, self.median + 1)
        before = earlier[:, -self.config.patch_length :]
        floor = (before - before[..., middle]).mean(1, keepdim=True)
        if self.config.head_edition > 1:
            floor = floor * _growth(earlier, block.shape[1], self.config.reach)
        offsets = block - block[..., middle]
        return block[..., middle] + torch.where(offsets.abs() > floor.abs(), offsets, floor)

    def feed_back(self, series: Tensor, block: Tensor) -> Tensor:
        """`series`, and then the median of `block`. The second edition reads what a new call would."""
        series = torch.cat([series, block[..., self.median]], 1)
        return series[:, -self.config.context_length :] if self.config.head_edition > 1 else series

    def embed(self, past_values: Tensor) -> Tensor:
        """(batch, variates, width): each variate's mean state, over the tokens since its first value."""
        inputs, tokens = Inputs.of(self.sides_of(past_values)[0], self.config), self.config.context_tokens
        hidden = self._decode(inputs, graph=None, tokens=self.head.attended_tokens)
        live = (inputs.patches.count[:, -tokens:, None] > 0).float()
        return ((hidden * live).sum(1) / live.sum(1)).unflatten(0, past_values.shape[:2])

    def hidden_states(self, series: Tensor) -> Tensor:
        """A state for every patch of (series, time), with no variate seeing another."""
        return self._decode(Inputs.of(series, self.config), graph=None)

    def adjacency(self, past_values: Tensor) -> Tensor:
        """(batch, variates, variates): 1 where the row's variate attends to the column's."""
        batch, variates, _ = past_values.shape
        alone = torch.eye(variates, device=past_values.device).repeat(batch, 1, 1)
        graph = self._link(past_values[..., -self.config.context_length :].flatten(0, 1), variates)
        return alone if graph is None else alone.scatter(2, graph.neighbors, graph.edges)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """Balance the experts, with one sum over the ranks and one read by the host for all the layers."""
        is_trained = hasattr(self, "head") and self.embedding.project.weight.requires_grad
        if self.config.head_edition > 1 and is_trained:
            self.head.get_buffer("turn").add_(1).remainder_(4096)
        routed = [module for module in self.modules() if isinstance(module, PrivateExperts)]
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

    def _to_forecast(self, outputs: Tensor, past_values: Tensor) -> Forecast:
        outputs = outputs.unflatten(0, past_values.shape[:2])
        outputs = outputs.to(torch.promote_types(past_values.dtype, torch.float32))
        quantiles, mean = (
            (outputs[..., :-1], outputs[..., -1]) if self.config.head_edition > 1 else (outputs, None)
        )
        return Forecast(outputs[..., self.median], quantiles if self.config.quantile_levels else None, mean)

    def _origins(self, length: int) -> int:
        """How many of the last tokens are scored."""
        attended = self.config.context_tokens * self.config.patch_length
        return rolling_steps(min(length, attended)) // self.config.patch_length + 1

    def _read(
        self,
        series: Tensor,
        calendar: Tensor,
        exogenous: Exogenous,
        horizon: int,
        graph: Graph | None,
        origins: int = 1,
    ) -> Inputs:
        preferences = None if graph is None else graph.preferences
        return Inputs.in_group(series, calendar, exogenous, horizon, self.config, origins, preferences)

    def _link(self, series: Tensor, variates: int, origins: int = 1) -> Graph | None:
        """The graph as the first of the last `origins` tokens would draw it."""
        if self.graph is None or (variates == 1 and self.config.gated_mixing):
            return None
        patches = cut_into_patches(series, self.config.patch_length, self.config.normalization)
        return self.graph(patches.during(slice(1 - origins or None)), variates)

    def _follow_leads(
        self, quantiles: Tensor, steps: Tensor, hidden: Tensor, patches: Patches, graph: Graph | None
    ) -> Tensor:
        """`quantiles` is (series, origins, steps, levels)."""
        if graph is None or self.lead_attention is None:
            return quantiles
        median = quantiles[..., self.median]
        moves, factors = self.lead_attention(hidden, median, steps, patches, graph)
        return quantiles + moves[..., None] + (factors - 1)[..., None] * (quantiles - median[..., None])

    def _decode(
        self,
        inputs: Inputs,
        graph: Graph | None,
        caches: list[KVCache] | None = None,
        tokens: int | None = None,
        only_last: bool = False,
    ) -> Tensor:
        """States (series, tokens, width) of the last `tokens`, or of all that `caches` have not seen."""
        start = caches[0].keys.shape[2] if caches and caches[0].keys is not None else 0
        patches, first_mixed = inputs.patches, len(self.layers) - self.graph_layers
        live = (patches.count[:, -tokens:] if tokens else patches.count) > 0
        # Skipping the other tokens changes the rounding, which the patch head's stored forecasts must keep.
        thinned = len(self.layers) - 1 if only_last and tokens and self.memo is None else None
        first_grouped, near = len(self.layers) - len(self.group_layers), self._neighborhood(inputs, tokens)

        def through(hidden: Tensor, indices: range) -> Tensor:
            if indices:
                positions = Positions.of(live, start, self.config, hidden.dtype)
                for index in indices:
                    if near is not None and index >= first_grouped:
                        hidden = hidden + self.group_layers[index - first_grouped](hidden, near)
                    cache = caches[index] if caches else None
                    hidden = self.layers[index](hidden, positions, graph, cache, index == thinned)
            return hidden

        def univariate() -> Tensor:
            return through(self.embedding(inputs, -tokens if tokens else start), range(first_mixed))

        if self.memo is None or caches or near is not None:
            hidden = univariate()
        else:
            hidden = self.memo(torch.cat([patches.values, patches.observed], 1), univariate)
        if graph is not None and graph.identities is not None:
            hidden = hidden + graph.identities.to(hidden.dtype)
        if graph is not None and self.neighbor_patches is not None:
            hidden = hidden + self.neighbor_patches(hidden, patches, graph)
        hidden = self.norm(through(hidden, range(first_mixed, len(self.layers))))
        return hidden[:, -1:] if only_last else hidden

    def _neighborhood(self, inputs: Inputs, tokens: int | None) -> Neighborhood | None:
        if (group := inputs.group) is None or tokens is None:
            return None
        members = [group.target] if group.covariates is None else [group.target, group.covariates]
        patches = torch.cat([self.embedding(Inputs(each, None), -tokens) for each in members])
        with torch.autocast(patches.device.type, enabled=False):
            return Neighborhood.of(group, patches)

    def _roll_out(
        self, series: Tensor, calendar: Tensor, exogenous: Exogenous, horizon: int, use_cache: bool
    ) -> Tensor:
        """(series, horizon, levels). Past the head's reach, the median is fed back as data."""
        config = self.config
        recomputed = self.training and self.is_activation_checkpointing
        use_cache &= horizon > config.reach and not recomputed and not self.head.attended_tokens
        caches = [KVCache() for _ in self.layers] if use_cache else None
        graph, (variates, covariates) = self._link(series, exogenous.variates), exogenous
        blocks: list[Tensor] = []
        for done in range(0, horizon, config.reach):
            steps = min(config.reach, horizon - done)
            if covariates is not None:
                exogenous = Exogenous(variates, covariates[..., : done + steps - horizon or None])
            block = self.next_block(series, calendar, steps, graph, caches, exogenous)
            blocks.append(self.keep_width(block, torch.cat(blocks, 1)) if blocks else block)
            series = self.feed_back(series, block)
        return torch.cat(blocks, 1)

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, FrequencyGraph | ShutLinear):
            for weights in module.parameters():
                nn.init.zeros_(weights)
        elif isinstance(module, nn.Linear):
            # The head starts near the seasonal templates' blend.
            outputs = *self.head.outputs, *(layer.output for layer in self.group_layers)
            gain = 0.05 if module in outputs else 0.6
            nn.init.normal_(module.weight, std=gain * module.in_features**-0.5)
            if module.bias is not None:
                nn.init.zeros_(module.bias)
        elif isinstance(module, PrivateExperts):
            nn.init.normal_(module.up, std=0.6 * module.router.in_features**-0.5)
            nn.init.normal_(module.down, std=0.6 * module.inner**-0.5)
            nn.init.zeros_(module.balance)
        elif isinstance(module, StepHead) and self.config.head_edition > 1:
            nn.init.zeros_(module.turn)
        elif isinstance(module, nn.Embedding):
            nn.init.normal_(module.weight, std=0.1)
        elif isinstance(module, nn.RMSNorm) and module.elementwise_affine:
            nn.init.ones_(module.weight)
        elif isinstance(module, AnyVariateAttention) and module.mixed:
            for weights in module.parameters(recurse=False):
                nn.init.zeros_(weights)


def _growth(earlier: Tensor, steps: int, reach: int) -> Tensor:
    """How much the intervals of `earlier` (series, steps so far, levels and mean) grow in the next `steps`.

    They go on by the power of the distance that they had within `reach`, and at most by a random walk's.
    """
    widths = (earlier[:, :reach, -2:-1] - earlier[:, :reach, :1]).clamp(min=1e-30)
    late, early = (widths[:, end - max(reach // 4, 1) : end].mean(1, True) for end in (reach, -(-reach // 2)))
    power = ((late / early).log() / math.log(7 / 3)).clamp(0, 0.5)
    return (1 + torch.arange(1, steps + 1, device=widths.device)[:, None] / earlier.shape[1]) ** power
