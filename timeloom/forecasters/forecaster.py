"""The one way to get a forecast, whatever the model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from timeloom.errors import TimeloomError, TimeloomWarning, listed
from timeloom.forecasters.choosing import as_method, load_method
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.contexts import as_items
from timeloom.forecasters.folders import BUNDLED
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.quantiles import DECILES, check_levels
from timeloom.forecasters.running import run_method
from timeloom.series.limits import check_horizon
from timeloom.series.panel import Panel, lengths_of

if TYPE_CHECKING:
    import pandas as pd

    from timeloom.series import SeriesSet


class Forecaster:
    """Forecasts with a timeloom model, a Chronos pipeline, or any object with `predict(context, horizon)`.

    A context is an array (batch, variates, time), or a list of (variates, time) arrays of any lengths, in
    your own units and with NaN for missing. `context_length` shortens the past that the model reads.
    Only the statistical models use `season`; without it they take a file's, or guess it from the values.
    """

    def __init__(
        self,
        model: Any,
        *,
        name: str | None = None,
        context_length: int | None = None,
        season: int | None = None,
    ) -> None:
        self.method = as_method(model)
        require_steps(context_length=context_length, season=season)
        self.name = name or self.method.name
        self.context_length = shortest(context_length, self.method.context_length)
        self.season = season

    def __repr__(self) -> str:
        return f"Forecaster({self.name!r}, context_length={self.context_length})"

    @classmethod
    def from_pretrained(
        cls,
        name_or_path: str | Path | None = None,
        *,
        context_length: int | None = None,
        season: int | None = None,
        device: str | None = None,
        revision: str | None = None,
        trust_remote_code: bool = False,
    ) -> Self:
        """The bundled model, a checkpoint's folder or Hub id, "seasonal-naive", "naive", "ets" or "theta"."""
        method = load_method(name_or_path, device, revision, trust_remote_code)
        return cls(method, name=str(name_or_path or BUNDLED), context_length=context_length, season=season)

    @classmethod
    def fit_linear(cls, training: Any, prediction_length: int, *, context_length: int | None = None) -> Self:
        """Fit the closed-form ridge baseline on `training`, which has the form of a context."""
        require_steps(prediction_length=prediction_length, context_length=context_length)
        return cls(Linear.fit(as_items(training), prediction_length, context_length))

    @property
    def has_quantiles(self) -> bool:
        """If not, every quantile repeats the point forecast, with a warning."""
        return self.method.has_quantiles

    @property
    def columns(self) -> Columns | None:
        """The columns that an adapted model finds by name in a file, and expects in this order in arrays."""
        return self.method.columns

    def predict(self, context: Any, prediction_length: int) -> np.ndarray:
        """The point forecast, (batch, variates, prediction_length)."""
        return self.forecast(context, prediction_length, ()).point

    def predict_quantiles(
        self, context: Any, prediction_length: int, quantile_levels: Sequence[float] = DECILES
    ) -> np.ndarray:
        """Quantiles that never cross, (batch, variates, prediction_length, levels)."""
        return self.forecast(context, prediction_length, quantile_levels).quantiles

    def forecast(
        self,
        context: Any,
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        *,
        season: int | None = None,
        covariates: Any = None,
    ) -> Prediction:
        """The point forecast and the quantiles, from one pass. `season` serves if the forecaster has none.

        `covariates`, for a model adapted to some, is like a context but `prediction_length` steps longer.
        """
        require_steps(prediction_length=prediction_length, season=season)
        panel = context if isinstance(context, Panel) else self._panel(context, covariates, prediction_length)
        check_horizon(prediction_length, len(panel) * panel.variates)
        levels = check_levels(quantile_levels)
        rising = tuple(sorted(set(levels))) if self.has_quantiles else ()
        request = Request(int(prediction_length), rising, self.season or season or panel.season)
        point, quantiles = run_method(self.method, panel, request, self.context_length)
        if levels and not self.has_quantiles:
            message = f"{self.name} gives a point forecast alone: each quantile repeats it, with no interval."
            warnings.warn(message, TimeloomWarning, stacklevel=2)
            quantiles = np.repeat(point[..., None], len(levels), axis=-1)
        elif levels != rising:
            quantiles = quantiles[..., [rising.index(level) for level in levels]]
        return Prediction(point, quantiles)

    def predict_df(
        self,
        df: "pd.DataFrame",
        future_df: "pd.DataFrame | None" = None,
        *,
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        id_column: str | Sequence[str] | None = "item_id",
        timestamp_column: str | None = "timestamp",
        target: str | Sequence[str] | None = "target",
        freq: str | None = None,
        context_length: int | None = None,
        **reading_options: Any,
    ) -> "pd.DataFrame":
        """Forecast a long data frame, as Chronos-2 does. A column given as None is worked out from the frame.

        Returns the id and timestamp columns, `target_name`, `predictions`, and a column for each level.
        """
        from timeloom.series import read_series

        # Chronos-2 takes these, and they change no forecast.
        for option in ("batch_size", "validate_inputs"):
            reading_options.pop(option, None)
        columns = {"id_column": id_column, "timestamp_column": timestamp_column, "target": target}
        series = read_series(df, future=future_df, **{"frequency": freq, **columns, **reading_options})
        limit = context_length or self.context_length
        forecaster = Forecaster(self.method, name=self.name, context_length=limit, season=self.season)
        return forecaster.predict_series(series, prediction_length, quantile_levels)

    def predict_series(
        self, series: "SeriesSet", prediction_length: int, quantile_levels: Sequence[float] = DECILES
    ) -> "pd.DataFrame":
        """Forecast what `read_series` returned, as a frame like that of `predict_df`."""
        levels = tuple(dict.fromkeys(check_levels(quantile_levels)))
        added = ["target_name", "predictions", *map(str, levels)]
        if clashes := [name for name in (*series.id_columns, series.timestamp_column) if name in added]:
            raise TimeloomError(
                f'{series.name}: the forecast has its own column "{clashes[0]}". Rename yours.'
            )
        require_steps(prediction_length=prediction_length)
        targets = series.variates
        if columns := self.columns:
            targets, series = columns.targets_in(series), columns.arrange(series)
            series.require_future(prediction_length)
        else:
            warn_of_covariates(series)
        point, quantiles = self.forecast(series.panel(prediction_length), prediction_length, levels)
        if targets != series.variates:
            rows = [series.variates.index(name) for name in targets]
            point, quantiles = point[:, rows], quantiles[:, rows]
        frame = replace(series, variates=targets).future_frame(prediction_length)
        frame["predictions"] = point.ravel()
        for index, level in enumerate(levels):
            frame[str(level)] = quantiles[..., index].ravel()
        return frame

    def predict_fev(self, task: Any) -> tuple[list[Any], float]:
        """Forecast each window of a `fev.Task`. Returns the predictions, and the seconds that they took."""
        return _integration("fev").predict_task(self, task)

    def to_gluonts(self, prediction_length: int, quantile_levels: Sequence[float] = DECILES) -> Any:
        """This forecaster as a GluonTS `Predictor`, which is what GIFT-Eval scores."""
        require_steps(prediction_length=prediction_length)
        return _integration("gluonts").GluonTSPredictor(self, prediction_length, quantile_levels)

    def _panel(self, context: Any, covariates: Any, horizon: int) -> Panel:
        items, names = as_items(context), self.columns.covariates if self.columns else ()
        if covariates is not None and not names:
            raise TimeloomError(f"{self.name} reads no covariates. `timeloom adapt` makes a model that does.")
        beside = None if covariates is None else as_items(covariates)
        given = beside is not None and (len(beside[0]), lengths_of(beside).tolist())
        if names and given != (len(names), (lengths_of(items) + horizon).tolist()):
            raise TimeloomError(
                f"{self.name} reads the covariates {', '.join(names)}. Use predict_df, or give "
                f"forecast(..., covariates=) an array (batch, {len(names)}, time + {horizon})."
            )
        return Panel.of(items, covariates=beside, names=names, known=names)


def as_forecaster(model: Any) -> Forecaster:
    """From a name, a folder, or whatever a `Forecaster` wraps."""
    if model is None or isinstance(model, str | Path):
        return Forecaster.from_pretrained(model)
    return model if isinstance(model, Forecaster) else Forecaster(model)


def shortest(*limits: int | None) -> int | None:
    return min(filter(None, limits), default=None)


def _integration(library: str) -> Any:
    if find_spec(library) is None:
        raise TimeloomError(f"This needs the package {library}. Run: pip install {library}")
    return import_module(f"timeloom.integrations.{library}")


def require_steps(**settings: int | None) -> None:
    for name, value in settings.items():
        if value is None and name not in ("prediction_length", "horizon"):
            continue
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
            raise TimeloomError(f"{name} must be a whole number of 1 or more, not {value!r}.")


def warn_of_covariates(series: "SeriesSet") -> None:
    if series.covariates:
        names = listed(series.covariates)
        message = f"{series.name}: the model does not use covariates, so it ignores {names}."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
