"""The candidates that need no training."""

import time
from functools import partial
from itertools import islice
from statistics import fmean

import numpy as np

from fuse.auto.contest import Candidate, Contest
from fuse.auto.plan import Plan
from timeloom import Forecaster
from timeloom.forecasters.method import Prediction, Request
from timeloom.forecasters.statistical import Statistical

STATISTICAL = {
    "theta": "The Theta method, fitted to each series by statsforecast.",
    "ets": "Exponential smoothing, fitted to each series by statsforecast.",
}
NAIVE = {"seasonal-naive": "Repeats the last season.", "naive": "Repeats the last value."}
TIMED_SERIES = 6
STATISTICAL_SHARE = 0.25  # Of the time left, for all the fits of one method.


class Remembering(Statistical):
    """Fits each window once, although it is scored alone and then in each blend."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._seen: dict[tuple[bytes, int, tuple[float, ...]], Prediction] = {}

    def forecast_one(self, series: np.ndarray, request: Request) -> Prediction:
        key = series[..., np.isfinite(series[0]).argmax() :].tobytes(), request.horizon, request.levels
        if key not in self._seen:
            self._seen[key] = super().forecast_one(series, request)
        return self._seen[key]


def enter_baselines(contest: Contest) -> None:
    for name, about in NAIVE.items():
        if name == "naive" or contest.plan.series.season > 1:
            contest.enter(name, partial(Candidate, Forecaster.from_pretrained(name), about), 0.1)
    if contest.plan.can_train:
        contest.enter("linear", partial(_linear, contest.plan), 0.1)
    for name in STATISTICAL:
        contest.enter(name, partial(_statistical, contest, name), 0.7)


def _linear(plan: Plan) -> Candidate:
    training = [item.values[:, : plan.split.parts(item.length).train.stop] for item in plan.series.items]
    forecaster = Forecaster.fit_linear(training, plan.horizon)
    return Candidate(forecaster, f"Ridge regression on the last {forecaster.context_length:,} steps.")


def _statistical(contest: Contest, name: str) -> Candidate | str:
    """A few series are timed first, since a fit takes from milliseconds to seconds."""
    plan, method = contest.plan, Remembering(name)
    forecaster = Forecaster(method, season=plan.series.season, context_length=plan.context)
    method.build(1)  # Imports statsforecast, which is no part of a fit's time.
    fits = sum(map(plan.forecasts_in, (plan.split.validation, plan.split.test)))
    fits += len(plan.series.items) * len(plan.series.variates)
    allowed = (STATISTICAL_SHARE if plan.can_train else 2 * STATISTICAL_SHARE) * contest.left
    rows = (row for item in plan.sample.items for row in item.values if np.isfinite(row).any())
    timings: list[float] = []
    for row in islice(rows, TIMED_SERIES):
        began = time.monotonic()
        forecaster.predict_quantiles(row, plan.horizon)
        timings.append(time.monotonic() - began)
        if sum(timings) > 1:
            break
    if timings and (seconds := fits * fmean(timings)) > allowed:
        return f"its fits would take about {seconds:,.0f} s"
    return Candidate(forecaster, STATISTICAL[name])
