"""TimeMosaic's settings. docs/time-mosaic.md explains each."""

from collections.abc import Sequence
from typing import Any

from modeling.layers.direct import DirectConfig

CYCLES = ("hour", "day", "week", "year")


class TimeMosaicConfig(DirectConfig):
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
