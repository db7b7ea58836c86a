"""The options of a public call, checked once and written into the panel that every model is handed."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

from timeloom.errors import TimeloomError
from timeloom.forecasters.bounds import check_bounds
from timeloom.forecasters.holidays import as_events
from timeloom.series.panel import Bounds, Effects, Panel

_EFFECTS: dict[bool | None, Effects] = {False: "none", None: "usual", True: "all"}


@dataclass(frozen=True)
class ForecastOptions:
    """What a model may read and give. `Forecaster.predict_series` describes the keywords of `of`."""

    events: Any = None
    bounds: Bounds = "auto"
    effects: Effects = "usual"
    point: str | None = None  # "mean", "median", or the model's own.
    cumulative: bool = False
    totals: tuple[tuple[str, ...], ...] | None = None
    keep_ended: bool = False

    @classmethod
    def of(
        cls,
        holidays: Any = None,
        bounds: Any = "auto",
        use_covariates: bool | None = None,
        point: str | None = None,
        cumulative: bool = False,
        totals: Any = None,
        keep_ended: bool = False,
    ) -> Self:
        if use_covariates not in (None, True, False):
            raise TimeloomError(f"use_covariates must be True, False or None, not {use_covariates!r}.")
        if point not in (None, "mean", "median"):
            raise TimeloomError(f'point must be "mean" or "median", not {point!r}.')
        for name, flag in {"cumulative": cumulative, "keep_ended": keep_ended}.items():
            if flag not in (True, False):
                raise TimeloomError(f"{name} must be True or False, not {flag!r}.")
        reads = as_events(holidays), check_bounds(bounds), _EFFECTS[use_covariates]
        options = cls(*reads, point, cumulative, _check_totals(totals), keep_ended)
        if options.effects == "none" and options.events:
            raise TimeloomError("--holidays and --no-covariates (use_covariates=False) contradict. Give one.")
        return options

    def apply(self, panel: Panel) -> Panel:
        covariates = None if self.effects == "none" else panel.covariates
        return replace(
            panel, covariates=covariates, events=self.events, bounds=self.bounds, effects=self.effects
        )


def _check_totals(totals: Any) -> tuple[tuple[str, ...], ...] | None:
    """A name alone is a grouping by that column."""
    if totals is None:
        return None
    try:
        groupings = [totals] if isinstance(totals, str) else list(totals)
        return tuple((each,) if isinstance(each, str) else tuple(map(str, each)) for each in groupings)
    except TypeError:
        raise TimeloomError(
            f'totals must be a list of groupings, such as [["state"], ["state", "kind"]], or [] for the '
            f"grand total alone, not {totals!r}."
        ) from None


def require_steps(**settings: int | None) -> None:
    """Refuse a count that is no whole number of 1 or more. Only a horizon or `samples` may not be None."""
    for name, value in settings.items():
        if value is None and name not in ("prediction_length", "horizon", "samples"):
            continue
        if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
            raise TimeloomError(f"{name} must be a whole number of 1 or more, not {value!r}.")
