"""A call of `predict_df` or `explain_df` as a value, which runs here or travels to Spark's workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

from timeloom.forecasters.bounds import check_bounds
from timeloom.forecasters.holidays import as_events
from timeloom.forecasters.libraries import is_spark, like, to_pandas
from timeloom.forecasters.quantiles import check_levels
from timeloom.series.limits import check_horizon

if TYPE_CHECKING:
    import pandas as pd

    from timeloom.series import SeriesSet

_USUAL_COLUMNS = {"id_column": "item_id", "timestamp_column": "timestamp", "target": "target"}
_NOT_FOR_READING = ("freq", "batch_size", "validate_inputs")  # Chronos-2's. The last two change no forecast.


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
        options: Mapping[str, Any],
        reading: Mapping[str, Any],
    ) -> Self:
        """What can be checked without the data is checked now."""
        check_horizon(horizon)
        checked: dict[str, Any] = {"holidays": as_events(options.get("holidays"))}
        checked |= {"bounds": check_bounds(options.get("bounds", "auto"))}
        given = {name: value for name, value in reading.items() if name not in _NOT_FOR_READING}
        given = _USUAL_COLUMNS | {"frequency": reading.get("freq")} | given
        return cls(
            forecaster, horizon, tuple(dict.fromkeys(check_levels(levels))), {**options, **checked}, given
        )

    def on(self, past: Any, future: Any) -> Any:
        """The result, in a frame like `past`."""
        if is_spark(past):
            return import_module("timeloom.integrations.spark").forecast_lazily(self, past, future)
        return like(past, self.run(self.read(to_pandas(past), to_pandas(future))))

    def read(self, past: Any, future: Any = None, **changes: Any) -> "SeriesSet":
        from timeloom.series import read_series

        return read_series(past, future=future, **{**self.reading, **changes})

    def run(self, series: "SeriesSet") -> "pd.DataFrame":
        if self.explain:
            return self.forecaster.explain_series(
                series, self.horizon, self.levels, **self.options
            ).to_frame()
        return self.forecaster.predict_series(series, self.horizon, self.levels, **self.options)
