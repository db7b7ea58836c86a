"""The one way to get a forecast, whatever the model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from timeloom.effects import Explained
from timeloom.errors import TimeloomError, warn, warn_once
from timeloom.forecasters.bounds import apply_bounds
from timeloom.forecasters.calls import FrameCall
from timeloom.forecasters.columns import Columns
from timeloom.forecasters.contexts import as_items
from timeloom.forecasters.exogenous import forecast_panel
from timeloom.forecasters.frames import (
    Explanation,
    as_panel,
    forecast_series,
)
from timeloom.forecasters.linear import Linear
from timeloom.forecasters.loading import as_method, load_method
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.options import ForecastOptions, require_steps
from timeloom.forecasters.paths import LEVELS, draw_paths
from timeloom.forecasters.planning import Planning
from timeloom.forecasters.quantiles import DECILES, check_levels
from timeloom.forecasters.running import embed_panel
from timeloom.migrations import BUNDLED
from timeloom.series.limits import check_horizon
from timeloom.series.panel import Panel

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
        self._offered = context_length  # Effects are fitted on more past than a model reads, if they may.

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
        """The bundled model, "fused", "fused-large", a checkpoint's folder or Hub id, or a baseline."""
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

    def predict(self, context: Any, prediction_length: int, **options: Any) -> np.ndarray:
        """The point forecast, (batch, variates, prediction_length). The options are those of `forecast`."""
        return self.forecast(context, prediction_length, (), **options).point

    def predict_quantiles(
        self, context: Any, prediction_length: int, quantile_levels: Sequence[float] = DECILES, **options: Any
    ) -> np.ndarray:
        """Quantiles that never cross, (batch, variates, prediction_length, levels)."""
        return self.forecast(context, prediction_length, quantile_levels, **options).quantiles

    def forecast(
        self,
        context: Any,
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        *,
        season: int | None = None,
        covariates: Any = None,
        holidays: Any = None,
        bounds: Any = "auto",
        use_covariates: bool | None = None,
        point: str | None = None,
        cumulative: bool = False,
    ) -> Prediction:
        """The point forecast and the quantiles, from one pass. `season` serves if the forecaster has none.

        `covariates` is like a context but `prediction_length` steps longer. One whose future is NaN is known
        only up to now. `predict_series` describes the other options.
        """
        options = ForecastOptions.of(holidays, bounds, use_covariates, point, cumulative)
        panel, rows = as_panel(context, covariates, prediction_length, season, self.method, options)
        result = self.forecast_panel(
            panel, prediction_length, quantile_levels, False, Planning(point, cumulative)
        )
        return Prediction(result.point[:, rows], result.quantiles[:, rows])

    @warn_once()
    def sample_paths(
        self,
        context: Any,
        prediction_length: int,
        samples: int = 200,
        seed: int | None = 0,
        *,
        season: int | None = None,
        covariates: Any = None,
        holidays: Any = None,
        bounds: Any = "auto",
        use_covariates: bool | None = None,
    ) -> np.ndarray:
        """Possible futures, (batch, variates, prediction_length, samples), for totals and peaks.

        Each step has the forecast's quantiles, and errors persist as they did in the series' own past.
        `context` may also be what `read_series` returned. The options are those of `forecast`.
        """
        require_steps(samples=samples)
        options = ForecastOptions.of(holidays, bounds, use_covariates)
        panel, rows = as_panel(context, covariates, prediction_length, season, self.method, options)
        request = Request(prediction_length, season=self.season or panel.season)
        return draw_paths(self._run, panel, request, samples, seed)[:, rows]

    def embed(self, context: Any) -> np.ndarray:
        """A vector for each series, (batch, variates, width), which tells its shape and not its units."""
        if hasattr(context, "panel"):
            context = [item.values for item in context.items]
        return embed_panel(self.method, Panel.of(as_items(context)), self.context_length)

    def predict_df(
        self,
        df: Any,
        future_df: Any = None,
        *,
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        id_column: str | Sequence[str] | None = "item_id",
        timestamp_column: str | None = "timestamp",
        target: str | Sequence[str] | None = "target",
        freq: str | None = None,
        context_length: int | None = None,
        holidays: Any = None,
        bounds: Any = "auto",
        use_covariates: bool | None = None,
        point: str | None = None,
        cumulative: bool = False,
        totals: Sequence[Sequence[str]] | None = None,
        keep_ended: bool = True,
        **reading_options: Any,
    ) -> Any:
        """Forecast a long data frame, as Chronos-2 does. A column given as None is worked out from the frame.

        Every other column is a covariate, and those that `future_df` has too are known ahead. Returns the id
        and timestamp columns, `target_name`, `predictions`, and a column for each level, in a frame of the
        kind that was given: pandas, polars, Arrow or Spark.
        """
        options = {"holidays": holidays, "bounds": bounds, "use_covariates": use_covariates}
        options |= {"point": point, "cumulative": cumulative, "totals": totals, "keep_ended": keep_ended}
        options |= {"id_column": id_column, "timestamp_column": timestamp_column, "target": target}
        options |= {"freq": freq, **reading_options}
        call = FrameCall.of(self._shortened(context_length), prediction_length, quantile_levels, options)
        return call.on(df, future_df)

    def explain_df(self, df: Any, future_df: Any = None, *, prediction_length: int, **options: Any) -> Any:
        """What each covariate added to each step of the forecast. The options are those of `predict_df`.

        Returns its columns up to `predictions`, then `baseline`, a column for each covariate and, if they
        were given, `holidays`. Those add up to `predictions`.
        """
        forecaster = self._shortened(options.pop("context_length", None))
        levels = options.pop("quantile_levels", DECILES if self.has_quantiles else ())
        return FrameCall.of(forecaster, prediction_length, levels, options, explain=True).on(df, future_df)

    def predict_series(
        self,
        series: "SeriesSet",
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        *,
        holidays: Any = None,
        bounds: Any = "auto",
        use_covariates: bool | None = None,
        point: str | None = None,
        cumulative: bool = False,
        totals: Sequence[Sequence[str]] | None = None,
        keep_ended: bool = False,
    ) -> "pd.DataFrame":
        """Forecast what `read_series` returned, as a frame like that of `predict_df`.

        Args:
            holidays: A code such as "US" or "DE-BY", or a file or data frame of dates and names.
            bounds: (low, high), either of which may be None; None; or "auto", with which a past that is
                never negative gives no negative value.
            use_covariates: False leaves out covariates, the calendar and the series that lead. True gives
                them also to the models that do not get them all unasked.
        """
        options = ForecastOptions.of(holidays, bounds, use_covariates, point, cumulative, totals, keep_ended)
        return forecast_series(self, series, prediction_length, quantile_levels, options).forecast

    def explain_series(
        self,
        series: "SeriesSet",
        prediction_length: int,
        quantile_levels: Sequence[float] = DECILES,
        **options: Any,
    ) -> Explanation:
        """The `.forecast` of `predict_series` and, by `.to_frame()`, that of `explain_df`, from one pass."""
        return forecast_series(
            self, series, prediction_length, quantile_levels, ForecastOptions.of(**options), True
        )

    def predict_fev(self, task: Any, **options: Any) -> tuple[list[Any], float]:
        """Forecast each window of a `fev.Task`. Returns the predictions, and the seconds that they took.

        The options are those of `predict_series`, here and in `to_gluonts`.
        """
        return _integration("fev").predict_task(self, task, **options)

    def to_gluonts(
        self, prediction_length: int, quantile_levels: Sequence[float] = DECILES, **options: Any
    ) -> Any:
        """This forecaster as a GluonTS `Predictor`, which is what GIFT-Eval scores."""
        require_steps(prediction_length=prediction_length)
        return _integration("gluonts").GluonTSPredictor(self, prediction_length, quantile_levels, **options)

    def _shortened(self, context_length: int | None) -> "Forecaster":
        limit = context_length or self._offered
        return Forecaster(self.method, name=self.name, context_length=limit, season=self.season)

    @warn_once()
    def forecast_panel(
        self,
        panel: Panel,
        horizon: int,
        levels: Sequence[float] = (),
        explain: bool = False,
        planning: Planning | None = None,
    ) -> Explained:
        """What every other call ends in. The panel holds all that the model may read, and the bounds."""
        check_horizon(horizon, len(panel) * panel.variates)
        levels = check_levels(levels)
        rising = tuple(sorted({*levels, *(LEVELS if planning else ())}))
        request = Request(int(horizon), rising, self.season or panel.season)
        if planning:
            request = replace(request, levels=rising if self.has_quantiles else ())
            result = planning.forecast(self._run, self.method, panel, request, explain)
            result = self._with_levels(result, rising if levels else ())
        else:
            result = self._run(panel, request, explain)
            apply_bounds(panel, result.point, result.quantiles)
        if levels != rising:
            return result._replace(quantiles=result.quantiles[..., [rising.index(level) for level in levels]])
        return result

    def _run(self, panel: Panel, request: Request, explain: bool) -> Explained:
        """The forecast before its bounds, at rising levels."""
        offered = panel.windows(slice(None), panel.lengths, self._offered)
        own = request if self.has_quantiles else replace(request, levels=())
        for run in self.method.forecast_panel, partial(forecast_panel, self.method):
            use = {"use_covariates": {"none": False, "usual": None, "all": True}[panel.effects]}
            given: Any = use if "use_covariates" in signature(run).parameters else {}
            if result := run(offered, own, self.context_length, explain=explain, **given):
                break
        assert result is not None
        return self._with_levels(result, request.levels)

    def _with_levels(self, result: Explained, levels: Sequence[float]) -> Explained:
        if self.has_quantiles or not levels:
            return result
        warn(f"{self.name} gives a point forecast alone: each quantile repeats it, with no interval.")
        return result._replace(quantiles=np.repeat(result.point[..., None], len(levels), axis=-1))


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
