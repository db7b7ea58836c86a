"""TimeMosaic: patches of mixed sizes in, the horizon out segment by segment."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from modeling.layers.constants import constant
from modeling.layers.direct import DirectConfig, DirectModel, DirectOutput, EncoderLayer, sinusoids
from modeling.layers.scaling import Scaled

CYCLES = ("hour", "day", "week", "year")
FAINT_CYCLE = 0.1  # In deviations. A weaker cycle's phase is mostly noise, and fades out.
HARMONICS = 4


class TimeMosaicConfig(DirectConfig):
    """docs/time-mosaic.md explains each setting."""

    model_type = "time_mosaic"

    def __init__(
        self,
        patch_sizes: Sequence[int] = (8, 16, 32),
        classifier_size: int = 64,
        gumbel_temperature: float = 0.5,
        budget_weight: float = 0.01,
        budget_shares: Sequence[float] | None = None,
        position_encoding: str = "sinusoidal",
        segment_length: int | None = None,
        prompt_tokens: int = 4,
        num_hidden_layers: int = 1,
        channel_strategy: str = "CI+",
        seasonal_periods: Sequence[int] = (24,),
        normalization: str = "z-score",
        revin_variates: int = 1,
        calendar: Sequence[str] = (),
        **kwargs: Any,
    ) -> None:
        self.patch_sizes = list(patch_sizes)
        self.classifier_size = classifier_size
        self.gumbel_temperature = gumbel_temperature
        self.budget_weight = budget_weight
        self.budget_shares = None if budget_shares is None else list(budget_shares)
        self.position_encoding = position_encoding
        self.segment_length = segment_length
        self.prompt_tokens = prompt_tokens
        self.num_hidden_layers = num_hidden_layers
        self.channel_strategy = channel_strategy
        self.seasonal_periods = list(seasonal_periods)
        self.normalization = normalization
        self.revin_variates = revin_variates
        self.calendar = list(calendar)
        super().__init__(**kwargs)
        self._check()

    @property
    def region_length(self) -> int:
        return self.patch_sizes[-1]

    @property
    def regions(self) -> int:
        return -(-self.context_length // self.region_length)

    @property
    def region_tokens(self) -> int:
        return self.region_length // self.patch_sizes[0]

    @property
    def segment_steps(self) -> int:
        """With no `segment_length`, the horizon is cut in three."""
        return self.segment_length or -(-self.prediction_length // 3)

    @property
    def reads_stamps(self) -> bool:
        return bool(self.calendar) and self.channel_strategy in ("CI+", "CD-P", "CD-A")

    def segments_for(self, steps: int) -> int:
        return -(-steps // self.segment_steps)

    def _check(self) -> None:
        self.require_at_least(1, "classifier_size", "num_hidden_layers", "revin_variates")
        self.require_at_least(0, "prompt_tokens")
        if self.segment_length is not None:
            self.require_at_least(1, "segment_length")
        self.require_one_of("position_encoding", "sinusoidal", "learned", "hybrid", "none")
        self.require_one_of("channel_strategy", "CI", "CI+", "CD-G", "CD-P", "CD-A")
        self.require_one_of("normalization", "z-score", "revin")
        sizes, shares = self.patch_sizes, self.budget_shares
        rising = sizes and sizes == sorted(set(sizes)) and sizes[0] > 0
        if not rising or any(size % sizes[0] or sizes[-1] % size for size in sizes):
            raise ValueError(
                f"patch_sizes must rise, be multiples of the first and divide the last, not {sizes}."
            )
        if shares is not None and (
            len(shares) != len(sizes) or min(shares) < 0 or abs(sum(shares) - 1) > 1e-3
        ):
            raise ValueError("budget_shares must give each of the patch_sizes a share, and add up to 1.")
        if self.gumbel_temperature <= 0 or self.budget_weight < 0:
            raise ValueError("gumbel_temperature must be above 0, and budget_weight 0 or more.")
        if not set(self.calendar) <= set(CYCLES):
            raise ValueError(f"calendar must list some of {', '.join(CYCLES)}, not {self.calendar}.")
        needs_periods = self.channel_strategy in ("CD-P", "CD-A") and not self.calendar
        if needs_periods and min(self.seasonal_periods, default=0) < 2:
            raise ValueError(f"{self.channel_strategy} needs seasonal_periods, each of 2 or more steps.")


class ChannelTokens(nn.Module):
    """CI adds nothing, CI+ a token of the variate's own window, and the others tokens that variates share."""

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        self.strategy, self.periods = config.channel_strategy, config.seasonal_periods
        self.cycles = config.calendar if config.reads_stamps else []
        self.has_own_token = self.strategy in ("CI+", "CD-P")
        self.is_shared = self.strategy.startswith("CD")
        width = config.hidden_size
        if self.strategy in ("CI+", "CD-G", "CD-P"):
            self.window = nn.Linear(config.context_length, width)
        if self.cycles:
            self.clocks = nn.ModuleList(nn.Linear(2 * HARMONICS, width) for _ in self.cycles)
        elif self.strategy in ("CD-P", "CD-A"):
            self.clocks = nn.ModuleList(nn.Linear(2, width) for _ in self.periods)
        if self.is_shared:
            self.norm = nn.LayerNorm(width)

    def forward(
        self, values: Tensor, present: Tensor, phases: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The variates' own tokens (batch, variates, width), and the shared (batch, tokens, width)."""
        if not self.is_shared and not self.cycles:
            return (self.window(values) if self.has_own_token else None), None
        mean = values.sum(1) / present.sum(1, keepdim=True).clamp(min=1)
        if self.strategy == "CD-G":
            return None, self.norm(self.window(mean))[:, None]
        calendar = self._calendar(mean, phases)
        if self.strategy == "CD-A":
            return None, self.norm(calendar)
        own = self.window(values) + calendar.sum(1, keepdim=True)
        return own, self.norm(own) if self.is_shared else calendar

    def _calendar(self, mean: Tensor, phases: Tensor | None) -> Tensor:
        """A token for each cycle, (batch, cycles, width)."""
        if self.cycles:
            phases = mean.new_full((len(mean), 4), torch.nan) if phases is None else phases
            waves = read_stamps(phases, self.cycles)
        else:
            waves = read_clock(mean, self.periods)
        each = zip(self.clocks, waves.to(mean.dtype).unbind(1), strict=True)
        return torch.stack([embed(wave) for embed, wave in each], 1)


def read_stamps(phases: Tensor, cycles: list[str]) -> Tensor:
    """Waves (batch, cycles, 2 * HARMONICS) of `phases` (batch, 4), and zeros where there are no dates."""
    chosen = phases[:, [CYCLES.index(cycle) for cycle in cycles], None].float()
    angles = 2 * math.pi * chosen * torch.arange(1, HARMONICS + 1, device=phases.device)
    return torch.cat([angles.cos(), angles.sin()], -1).nan_to_num()


def read_clock(series: Tensor, periods: list[int]) -> Tensor:
    """Where the end of (batch, time) lies in each cycle, as a cosine and a sine: (batch, periods, 2).

    It needs no dates: the hour of the day, say, is read from the daily cycle's phase.
    """
    ages = torch.arange(series.shape[1] - 1, -1, -1, device=series.device)
    angles = 2 * math.pi * ages / ages.new_tensor(periods)[:, None]
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    cycles = torch.einsum("bt,pwt->bpw", series.float(), waves) * (2 / series.shape[1])
    return cycles / (cycles.square().sum(-1, keepdim=True) + FAINT_CYCLE**2).sqrt()


class AdaptivePatchEmbedding(nn.Module):
    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        self.config = config
        sizes, width, inner = config.patch_sizes, config.hidden_size, config.classifier_size
        self.embeddings = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        self.classifier = None
        if len(sizes) > 1:
            self.classifier = nn.Sequential(
                nn.Linear(config.region_length, inner), nn.ReLU(), nn.Linear(inner, len(sizes))
            )
        is_learned = config.position_encoding in ("learned", "hybrid")
        self.positions = nn.Embedding(config.regions * config.region_tokens, width) if is_learned else None

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """From (series, time) to (series, tokens, width), with one-hot choices (series, regions, sizes)."""
        config = self.config
        regions = functional.pad(series, (-series.shape[1] % config.region_length, 0))
        regions = regions.unflatten(1, (-1, config.region_length))
        choices = self._choose(regions)
        # Every size is embedded, since the classifier's gradient compares them.
        candidates = zip(self.embeddings, config.patch_sizes, choices.unbind(-1), strict=True)
        first, *others = (self._embed(regions, *candidate) for candidate in candidates)
        tokens = sum(others, first).flatten(1, 2)
        if config.position_encoding in ("sinusoidal", "hybrid"):
            tokens = tokens + sinusoids(tokens)
        return tokens, choices

    def _choose(self, regions: Tensor) -> Tensor:
        if self.classifier is None:
            return torch.ones_like(regions[..., :1])
        logits = self.classifier(regions).float()
        if self.training and self.classifier[0].weight.requires_grad:  # A frozen one has nothing to explore.
            return functional.gumbel_softmax(logits, self.config.gumbel_temperature, hard=True).to(
                regions.dtype
            )
        return functional.one_hot(logits.argmax(-1), logits.shape[-1]).to(regions.dtype)

    def _embed(self, regions: Tensor, embedding: nn.Module, size: int, chosen: Tensor) -> Tensor:
        """(series, regions, region tokens, width): each patch repeated in place, zero unless `chosen`."""
        tokens = embedding(regions.unflatten(-1, (-1, size)))
        if self.positions is not None:  # Patches count on from their region's first position.
            places = torch.arange(self.positions.num_embeddings, device=regions.device)
            tokens = tokens + self.positions(places.view(self.config.regions, -1)[:, : tokens.shape[2]])
        tokens = tokens * chosen[..., None, None]
        return tokens[:, :, :, None].expand(-1, -1, -1, size // self.config.patch_sizes[0], -1).flatten(2, 3)


def budget_loss(choices: Tensor, shares: list[float] | None) -> Tensor:
    """The squared gap between each size's share of the regions and its target, uniform unless given."""
    used = choices.float().mean((0, 1))
    return (used - (constant(shares, used) if shares else 1 / len(used))).square().sum()


class PromptedAttention(nn.Module):
    """Self-attention whose keys and values, but not its queries, also take in prompts and shared tokens."""

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__()
        width, self.heads = config.hidden_size, config.num_attention_heads
        self.query = nn.Linear(width, width, bias=False)
        self.key_value = nn.Linear(width, 2 * width, bias=False)
        self.output = nn.Linear(width, width)

    def forward(
        self, hidden: Tensor, prompts: Tensor | None, shared: Tensor | None, visible: Tensor | None
    ) -> Tensor:
        """Attend within (segments or 1, series, tokens, width), and return it for each segment.

        `prompts` is (segments, tokens, width). `shared` (batch, tokens, width) serves every variate of a
        window, where `visible` (batch, tokens). Each group of keys is scored alone and one softmax spans
        them, so the first layer projects and scores the patches once, whatever the number of segments.
        """
        # Heads lead, so that a group's keys meet all the queries that they serve in one product.
        queries = self._split(self.query(hidden)) * (hidden.shape[-1] // self.heads) ** -0.5
        groups = [self._keys_and_values(hidden)]
        if shared is not None:
            groups.append(self._keys_and_values(shared[None]))
        if prompts is not None:
            groups.append(self._keys_and_values(prompts[:, None]))
        scores = [_product(queries, keys.mT) for keys, _ in groups]
        if visible is not None:
            unseen = ~visible.repeat_interleave(hidden.shape[1] // len(visible), 0)[:, None]
            scores[1] = scores[1].masked_fill(unseen, torch.finfo(scores[1].dtype).min)

        masses = [group.logsumexp(-1, keepdim=True) for group in scores]
        total = reduce(torch.logaddexp, masses)
        mixed = _product((scores[0] - masses[0]).exp(), groups[0][1]) * (masses[0] - total).exp()
        for group, (_, values) in zip(scores[1:], groups[1:], strict=True):
            mixed = mixed + _product((group - total).exp(), values)
        return self.output(mixed.movedim(0, -2).flatten(-2))

    def _split(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(-1, (self.heads, -1)).movedim(-2, 0).contiguous()

    def _keys_and_values(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        keys, values = self.key_value(tokens).chunk(2, -1)
        return self._split(keys), self._split(values)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply (heads, segments, series, tokens, n) by (heads, segments, owners, n, m), where each owner
    serves an equal run of the series."""
    product = left.unflatten(2, (right.shape[2], -1)).flatten(3, 4) @ right
    return product.view(*product.shape[:2], *left.shape[2:4], -1)


class SegmentHeads(nn.Module):
    """A linear map for each segment, stacked so that all run as one product."""

    def __init__(self, segments: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(segments, inputs, outputs))
        self.bias = nn.Parameter(torch.empty(segments, 1, outputs))

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=0.1 * self.weight.shape[1] ** -0.5)
        nn.init.zeros_(self.bias)

    def forward(self, features: Tensor) -> Tensor:
        """From the first segments' (segments, series, inputs), their outputs end to end for each series."""
        segments = len(features)
        return (
            torch.baddbmm(self.bias[:segments], features, self.weight[:segments]).transpose(0, 1).flatten(1)
        )


class RevIN(nn.Module):
    """The learned part of reversible instance normalisation (Kim et al., 2022), applied to z-scores."""

    def __init__(self, variates: int) -> None:
        super().__init__()
        self.variates = variates
        self.log_gain = nn.Parameter(torch.empty(variates, 1))
        self.shift = nn.Parameter(torch.empty(variates, 1))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_gain)
        nn.init.zeros_(self.shift)

    def forward(self, values: Tensor, undo: bool = False) -> Tensor:
        if self.variates not in (1, values.shape[1]):
            raise ValueError(
                f"this model has RevIN weights for {self.variates} variates, not {values.shape[1]}."
            )
        gain = self.log_gain.exp()
        return (values - self.shift) / gain if undo else values * gain + self.shift


class TimeMosaicModel(DirectModel):
    config_class = TimeMosaicConfig

    def __init__(self, config: TimeMosaicConfig) -> None:
        super().__init__(config)
        width, segments = config.hidden_size, config.segments_for(config.prediction_length)
        self.revin = RevIN(config.revin_variates) if config.normalization == "revin" else None
        self.embedding = AdaptivePatchEmbedding(config)
        self.channels = ChannelTokens(config)
        self.prompts = nn.Embedding(segments, config.prompt_tokens * width) if config.prompt_tokens else None
        self.layers = nn.ModuleList(
            EncoderLayer(PromptedAttention(config), width, config.intermediate_size, config.dropout)
            for _ in range(config.num_hidden_layers)
        )
        tokens = config.regions * config.region_tokens + self.channels.has_own_token
        self.head = SegmentHeads(segments, tokens * width, config.segment_steps)
        # Reads the tokens' mean: a full head for each level would be most of the model.
        gaps = config.segment_steps * config.quantile_gaps
        self.spread_head = SegmentHeads(segments, width, gaps) if gaps else None
        self.post_init()

    @property
    def mixes_variates(self) -> bool:
        return self.channels.is_shared or (self.revin is not None and self.revin.variates > 1)

    @property
    def reads_phases(self) -> bool:
        return self.config.reads_stamps

    @property
    def reads_periods(self) -> bool:
        """To move the phases on, when a forecast is fed back."""
        return self.config.reads_stamps

    def predict_scaled(self, window: Scaled, steps: int) -> DirectOutput:
        config, values = self.config, self._inputs(window)
        segments = config.segments_for(steps)
        tokens, choices = self.embedding(values.flatten(0, 1))
        own, shared = self.channels(values, window.present, window.phases)
        if own is not None:
            tokens = torch.cat([own.flatten(0, 1)[:, None], tokens], 1)
        visible = window.present if config.channel_strategy == "CD-P" else None
        prompts = None
        if self.prompts is not None:
            prompts = self.prompts(torch.arange(segments, device=values.device))
            prompts = prompts.unflatten(1, (config.prompt_tokens, -1))

        hidden = tokens[None]
        for layer in self.layers:
            hidden = layer(hidden, prompts, shared, visible)
        hidden = hidden.expand(segments, -1, -1, -1)

        point = self.head(hidden.flatten(2)).unflatten(0, values.shape[:2])
        gaps = None if self.spread_head is None else self.spread_head(hidden.mean(2)).view(*point.shape, -1)
        penalty = config.budget_weight * budget_loss(choices, config.budget_shares) if self.training else 0.0
        return DirectOutput(point if self.revin is None else self.revin(point, undo=True), gaps, penalty)

    @torch.no_grad()
    def patch_sizes(self, past_values: Tensor) -> Tensor:
        """The patch size that each region of the past gets.

        Args:
            past_values: (batch, variates, time), NaN where missing.

        Returns:
            (batch, variates, regions). The last region ends with the past.

        Example:
            ```python
            TimeMosaicModel(TimeMosaicConfig()).patch_sizes(torch.randn(4, 2, 96)).shape  # (4, 2, 3)
            ```
        """
        values = self._inputs(self._read(past_values))
        chosen = self.embedding(values.flatten(0, 1))[1].argmax(-1)
        return chosen.new_tensor(self.config.patch_sizes)[chosen].unflatten(0, values.shape[:2])

    def _inputs(self, window: Scaled) -> Tensor:
        return window.values if self.revin is None else self.revin(window.values) * window.present[..., None]
