"""A call of `predict_df` or `explain_df` as a value, which runs here or travels to Spark's workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from typing import TYPE_CHECKING, Any, Self

from timeloom.errors import TimeloomError
from timeloom.forecasters.libraries import is_spark, like, to_pandas
from timeloom.forecasters.options import ForecastOptions, require_steps
from timeloom.forecasters.quantiles import check_levels
from timeloom.series.limits import check_horizon

if TYPE_CHECKING:
    import pandas as pd

    from timeloom.series import SeriesSet

_USUAL_COLUMNS = {"id_column": "item_id", "timestamp_column": "timestamp", "target": "target"}
_FOR_FORECASTING = signature(ForecastOptions.of).parameters
_CHRONOS_ONLY = ("freq", "batch_size", "validate_inputs")  # The last two change no forecast.


@dataclass(frozen=True, eq=False)
class FrameCall:
    forecaster: Any
    horizon: int
    levels: tuple[float, ...]
    options: Mapping[str, Any]  # Of `Forecaster.predict_series`.
    reading: Mapping[str, Any]  # Of `read_series`.
    explain: bool = False

    @classmethod
    def of(
        cls,
        forecaster: Any,
        horizon: int,
        levels: Sequence[float],
        keywords: Mapping[str, Any],
        explain: bool = False,
    ) -> Self:
        """Part the `keywords` of forecasting from those of reading, and check what needs no data."""
        require_steps(prediction_length=horizon)
        check_horizon(horizon)
        options: dict[str, Any] = {"keep_ended": True} | {
            name: value for name, value in keywords.items() if name in _FOR_FORECASTING
        }
        options["holidays"] = ForecastOptions.of(**options).events
        given = {name: keywords[name] for name in keywords.keys() - {*_FOR_FORECASTING, *_CHRONOS_ONLY}}
        reading = _USUAL_COLUMNS | {"frequency": keywords.get("freq")} | given
        return cls(forecaster, horizon, tuple(dict.fromkeys(check_levels(levels))), options, reading, explain)

    def on(self, past: Any, future: Any) -> Any:
        """The result, in a frame like `past`."""
        if is_spark(past):
            if self.options.get("totals") is not None:
                raise TimeloomError(
                    "totals need all items at once, and Spark forecasts them in groups. Collect it with "
                    '.toPandas(), or forecast with point="mean" and sum that in Spark.'
                )
            return import_module("timeloom.integrations.spark").forecast_lazily(self, past, future)
        return like(past, self.run(self.read(to_pandas(past), to_pandas(future))))

    def read(self, past: Any, future: Any = None, **changes: Any) -> "SeriesSet":
        from timeloom.series import read_series

        return read_series(past, future=future, prediction_length=self.horizon, **{**self.reading, **changes})

    def run(self, series: "SeriesSet") -> "pd.DataFrame":
        given = series, self.horizon, self.levels
        if self.explain:
            return self.forecaster.explain_series(*given, **self.options).to_frame()
        return self.forecaster.predict_series(*given, **self.options)
