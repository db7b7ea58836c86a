"""Which of other people's networks a checkpoint holds."""

from collections.abc import Sequence
from typing import Any

from modeling.base import ForecastConfig

FAMILIES = {
    "Chronos2Model": "chronos-2",
    "ChronosBoltModelForForecasting": "chronos-bolt",
    "TimesFmModelForPrediction": "timesfm",
}


class ForeignConfig(ForecastConfig):
    """`settings` is the other model's own config.

    With `reads_frequency`, TimesFM is told how often a series is sampled. `categories` holds, for each
    covariate that Chronos-2 reads, how many categories it has, or 0 for numbers.
    """

    model_type = "foreign_forecaster"

    def __init__(
        self,
        family: str = "timesfm",
        settings: dict[str, Any] | None = None,
        reads_frequency: bool = False,
        categories: Sequence[int] = (),
        **kwargs: Any,
    ) -> None:
        if family not in FAMILIES.values():
            raise ValueError(f"family must be one of {', '.join(FAMILIES.values())}, not {family!r}.")
        self.family = family
        self.settings = settings or {}
        self.reads_frequency = reads_frequency
        self.categories = list(categories)
        super().__init__(**kwargs)
