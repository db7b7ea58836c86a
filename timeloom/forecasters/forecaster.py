"""The one way to get a forecast, whatever the model."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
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

    A context is an array or tensor (batch, variates, time), or a list of (variates, time) arrays of any
    lengths. Values are in your own units, with NaN for missing, and results are float64.

    Args:
        model: A model that is in memory. `from_pretrained` loads one by its name or folder.
        name: What messages and reports call it.
        context_length: The most steps of past that the model reads.
        season: The steps in a season, for the baselines. Without it they take a file's, or guess it.

    Example:
        ```python
        forecaster = Forecaster.from_pretrained()
        forecaster.predict(np.arange(100.0).reshape(1, 1, -1), 12).shape  # (1, 1, 12)
        ```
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
        """Load a model by its name, folder, file or Hub id.

        Args:
            name_or_path: None for the bundled model; "fused" or "fused-large"; a baseline such as
                "seasonal-naive", "ets" or "croston"; a checkpoint's folder or Hub id; or an ONNX export.
            context_length: The most steps of past that the model reads.
            season: The steps in a season, for the baselines.
            device: Such as "cpu" or "cuda". The default is a GPU where there is one.
            revision: A branch, tag or commit on the Hub.
            trust_remote_code: Run the code of a checkpoint whose architecture timeloom lacks.

        Returns:
            A forecaster.

        Example:
            ```python
            baseline = Forecaster.from_pretrained("seasonal-naive", season=7)
            ```
        """
        method = load_method(name_or_path, device, revision, trust_remote_code)
        return cls(method, name=str(name_or_path or BUNDLED), context_length=context_length, season=season)

    @classmethod
    def fit_linear(cls, training: Any, prediction_length: int, *, context_length: int | None = None) -> Self:
        """Fit the ridge regression baseline, in closed form.

        Args:
            training: Series in the form of a context.
            prediction_length: The longest horizon that it will forecast.
            context_length: The steps that it reads. The default is up to 512.

        Returns:
            A forecaster.

        Example:
            ```python
            linear = Forecaster.fit_linear(context, 24)
            ```
        """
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
        """The point forecast of arrays.

        Args:
            context: The past, (batch, variates, time).
            prediction_length: The steps to forecast.
            **options: Those of `forecast`, such as `point="mean"`.

        Returns:
            An array (batch, variates, prediction_length).

        Example:
            ```python
            means = forecaster.predict(context, 12, point="mean")
            ```
        """
        return self.forecast(context, prediction_length, (), **options).point

    def predict_quantiles(
        self, context: Any, prediction_length: int, quantile_levels: Sequence[float] = DECILES, **options: Any
    ) -> np.ndarray:
        """The quantiles of arrays' future, which never cross.

        Args:
            context: The past, (batch, variates, time).
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1, in any order.
            **options: Those of `forecast`.

        Returns:
            An array (batch, variates, prediction_length, levels).

        Example:
            ```python
            band = forecaster.predict_quantiles(context, 12, [0.05, 0.95])
            ```
        """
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
        """The point forecast and the quantiles of arrays, from one pass.

        Args:
            context: The past, (batch, variates, time).
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1, in any order.
            season: The steps in a season, if the forecaster has none.
            covariates: Exogenous series, (batch, covariates, time + prediction_length). One whose future
                is NaN is known only up to now.
            holidays: As in `predict_series`. They need dates, which arrays lack.
            bounds: As in `predict_series`.
            use_covariates: As in `predict_series`.
            point: As in `predict_series`.
            cumulative: As in `predict_series`.

        Returns:
            `point` (batch, variates, prediction_length), and `quantiles`, which adds an axis of levels.

        Example:
            ```python
            point, deciles = forecaster.forecast(context, 12)
            ```
        """
        options = ForecastOptions.of(holidays, bounds, use_covariates, point, cumulative)
        panel, rows, steps = as_panel(context, covariates, prediction_length, season, self.method, options)
        planning = Planning(point, cumulative, steps=steps)
        result = self.forecast_panel(panel, prediction_length, quantile_levels, False, planning)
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
        """Possible futures, for questions such as the peak of next week.

        Each step has the forecast's quantiles, and errors persist as they did in the series' own past.
        Items are independent of each other, so take their sums from `totals` of `predict_df`.

        Args:
            context: The past, (batch, variates, time), or what `read_series` returned.
            prediction_length: The steps to forecast.
            samples: The paths for each series.
            seed: Of the random numbers. With None they differ each time.
            season: As in `forecast`.
            covariates: As in `forecast`.
            holidays: As in `predict_series`.
            bounds: As in `predict_series`.
            use_covariates: As in `predict_series`.

        Returns:
            An array (batch, variates, prediction_length, samples).

        Example:
            ```python
            peaks = forecaster.sample_paths(context, 48).max(axis=2)
            ```
        """
        require_steps(samples=samples)
        options = ForecastOptions.of(holidays, bounds, use_covariates)
        panel, rows, steps = as_panel(context, covariates, prediction_length, season, self.method, options)
        span = prediction_length if steps is None else int(steps.max()) + 1
        paths = draw_paths(self._run, panel, Request(span, season=self.season or panel.season), samples, seed)
        return (paths if steps is None else np.take_along_axis(paths, steps[:, None, :, None], 2))[:, rows]

    def embed(self, context: Any) -> np.ndarray:
        """A vector for each series, which tells its shape and not its units.

        Args:
            context: The series, (batch, variates, time), or what `read_series` returned.

        Returns:
            An array (batch, variates, width), with NaN for a series that has no value.

        Example:
            ```python
            vectors = forecaster.embed(context)
            ```
        """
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
        **options: Any,
    ) -> Any:
        """Forecast a long data frame, with the call and the columns of Chronos-2.

        Args:
            df: The past, with a row for each item and step: pandas, polars, Arrow or Spark. Every column
                but the ids, the time and the targets is a covariate.
            future_df: The covariates that are known ahead. An item that only it has is a new item.
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1.
            id_column: What tells the items apart. None has it worked out from the frame, as for the next two.
            timestamp_column: The dates, or numbers of steps.
            target: The column or columns to forecast.
            freq: A pandas frequency, if the dates do not show it.
            context_length: The most steps of past that the model reads.
            holidays: As in `predict_series`.
            bounds: As in `predict_series`.
            use_covariates: As in `predict_series`.
            **options: `point`, `cumulative` and `totals`, as in `predict_series`, and `keep_ended`, which is
                true here, since a frame's items may be of any times. Any others go to `read_series`.

        Returns:
            A frame of the kind of `df`, with a row for each item, target and step. Its columns are the ids,
            the time, `target_name`, `predictions`, and each level.

        Example:
            ```python
            forecaster.predict_df(sales, prediction_length=12, totals=[["state"]])
            ```
        """
        options |= {"holidays": holidays, "bounds": bounds, "use_covariates": use_covariates, "freq": freq}
        options |= {"id_column": id_column, "timestamp_column": timestamp_column, "target": target}
        call = FrameCall.of(self._shortened(context_length), prediction_length, quantile_levels, options)
        return call.on(df, future_df)

    def explain_df(self, df: Any, future_df: Any = None, *, prediction_length: int, **options: Any) -> Any:
        """What each covariate added to each step of the forecast.

        Args:
            df: As in `predict_df`.
            future_df: As in `predict_df`.
            prediction_length: The steps to forecast.
            **options: Those of `predict_df`.

        Returns:
            The columns of `predict_df` up to `predictions`, then `baseline`, one for each covariate and, if
            they were given, `holidays`. Those add up to `predictions`.

        Example:
            ```python
            uplift = forecaster.explain_df(sales, plan, prediction_length=7)["promotion"]
            ```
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
        """Forecast what `read_series` returned.

        Args:
            series: The items, with their dates and covariates.
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1.
            holidays: A code such as "US" or "DE-BY", or a file or data frame of dates and names.
            bounds: (low, high), either of which may be None; None; or "auto", which gives a floor of 0 to
                a series that is never negative, and to a count with stray returns.
            use_covariates: False leaves out covariates, the calendar and all other series. True gives them
                also to the models that do not get them all unasked.
            point: What `predictions` is: "mean" or "median". The default is the mean with `cumulative` or
                `totals`, and else the model's own point, which is the median for a network.
            cumulative: Each row is the total up to its step, with that total's quantiles.
            totals: Groupings, each a list of id columns or static covariates. Rows are added for each
                group and for the grand total, with "*" in the ids that they sum over, and all are reconciled
                so that the means add up. An empty list gives the grand total alone.
            keep_ended: Forecast each item from its own end. Otherwise, and always with `totals`, the items
                that ended before the others are left out and named.

        Returns:
            A pandas frame like that of `predict_df`.

        Example:
            ```python
            forecaster.predict_series(read_series("sales.csv"), 4, [0.95], cumulative=True)
            ```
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
        """The forecast of what `read_series` returned, and what each covariate added, from one pass.

        Args:
            series: As in `predict_series`.
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1.
            **options: Those of `predict_series`.

        Returns:
            `.forecast` is the frame of `predict_series`, and `.to_frame()` that of `explain_df`.

        Example:
            ```python
            parts = forecaster.explain_series(read_series("sales.csv", future="plan.csv"), 7).to_frame()
            ```
        """
        return forecast_series(
            self, series, prediction_length, quantile_levels, ForecastOptions.of(**options), True
        )

    def predict_fev(self, task: Any, **options: Any) -> tuple[list[Any], float]:
        """Forecast each window of a task of the fev benchmark.

        Args:
            task: A `fev.Task`.
            **options: `holidays`, `bounds`, `use_covariates` or `point`, as in `predict_series`.

        Returns:
            The predictions for each window, and the seconds that they took.

        Example:
            ```python
            predictions, seconds = forecaster.predict_fev(task)
            task.evaluation_summary(predictions, model_name="timeloom")
            ```
        """
        return _integration("fev").predict_task(self, task, **options)

    def to_gluonts(
        self, prediction_length: int, quantile_levels: Sequence[float] = DECILES, **options: Any
    ) -> Any:
        """This forecaster as a GluonTS `Predictor`, which is what GIFT-Eval scores.

        Args:
            prediction_length: The steps to forecast.
            quantile_levels: Each between 0 and 1.
            **options: `holidays`, `bounds`, `use_covariates` or `point`, as in `predict_series`.

        Returns:
            A predictor that gives a `QuantileForecast` for each entry.

        Example:
            ```python
            forecasts = list(forecaster.to_gluonts(24).predict(dataset))
            ```
        """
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
        given = offered, own, self.context_length, explain
        result = self.method.forecast_panel(*given) or forecast_panel(self.method, *given)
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
