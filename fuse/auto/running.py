"""One run of `auto`, from the data to the output folder."""

import hashlib
import logging
import shutil
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fuse.auto.baselines import enter_baselines
from fuse.auto.blends import as_checkpoint, enter_blends
from fuse.auto.choice import choose
from fuse.auto.clock import Clock, OutOfTime, at_most
from fuse.auto.contest import Candidate, Contest, quietly
from fuse.auto.plan import Plan, make_plan
from fuse.auto.report import write_report
from fuse.auto.result import AutoResult
from fuse.auto.trained import COVARIATES, enter_trained
from fuse.store import digest_files
from timeloom import Forecaster
from timeloom.allocator import keep_freed_memory
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.evaluation.scores import Score
from timeloom.files import write_json
from timeloom.forecasters.folders import BUNDLED, find_folder
from timeloom.forecasters.frames import Explanation
from timeloom.forecasters.holidays import as_events
from timeloom.forecasters.loading import load_model
from timeloom.forecasters.running import NoForecastWarning
from timeloom.forecasters.writing import write_forecast
from timeloom.series import SeriesSet
from timeloom.series.limits import check_horizon
from timeloom.series.reading import as_series
from timeloom.training.checkpoint import write_checkpoint
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding

logger = logging.getLogger(__name__)

CANDIDATES = "candidates"
SECONDS_TO_FINISH = 10.0  # For the report, the checkpoint and Python's exit.
SECONDS_TO_WRITE_A_ROW = 3e-5


def auto(
    data: Any,
    horizon: int,
    output: str | Path,
    *,
    time_limit: float = 300.0,
    holidays: Any = None,
    bounds: Any = "auto",
    use_covariates: bool | None = None,
) -> AutoResult:
    """Forecast a file, a data frame or a `SeriesSet` with the best model that `time_limit` seconds find.

    `output` gets forecast.csv, report.html, metrics.json and the checkpoint model/. The same call again
    reuses the models that were trained. `Forecaster.predict_series` describes the last options.
    """
    clock = Clock(time_limit, time.monotonic())
    options = {"holidays": as_events(holidays), "bounds": bounds, "use_covariates": use_covariates}
    return run_against(clock, as_series(data), horizon, Path(output), **options)


def run_against(clock: Clock, series: SeriesSet, horizon: int, folder: Path, **options: Any) -> AutoResult:
    check_horizon(horizon)
    ranks = Ranks()
    if ranks.count > 1:
        raise TimeloomError("auto runs in one process. Start it without a launcher.")
    if (folder / "config.json").exists():
        raise TimeloomError(f"{folder} holds a checkpoint. Choose another --output.")
    # Every candidate gets the same, as it will once it is saved as a checkpoint.
    options["use_covariates"] = options.get("use_covariates") is not False
    series = series if options["use_covariates"] else series.without_covariates()
    series.require_future(horizon)  # Now, and not once a model that reads it has won.
    keep_freed_memory()

    # The bundled model goes first: it finds what is wrong with the request, and it is the fallback.
    model, began = load_model().to(ranks.device), time.monotonic()
    first = Forecaster(model, name=BUNDLED).explain_series(series, horizon, **options)
    pass_seconds = time.monotonic() - began
    finishing = SECONDS_TO_FINISH + SECONDS_TO_WRITE_A_ROW * len(first.forecast)
    verdict = "The series are too short to backtest at this horizon, so this is the bundled model, untested."
    result, contest, fusion = AutoResult(first, model, BUNDLED, verdict, []), None, None

    with holding(folder, ranks):
        if plan := make_plan(series, horizon, model.config.context_length, clock.limit):
            contest = Contest(plan, clock, finishing + min(4 * pass_seconds, clock.left / 3), options)
            about = "The pretrained model that ships with timeloom, as it is."
            contest.enter(
                BUNDLED, partial(Candidate, Forecaster(model), about, model, builds_on_bundled=True)
            )
            if contest.candidate(BUNDLED):
                without_effects = _score_without_effects(contest, first)
                enter_baselines(contest)
                enter_trained(contest, _candidates_folder(folder, plan, clock.limit))
                fusion = enter_blends(contest)
                result = replace(
                    _conclude(series, contest, result, finishing), without_effects=without_effects
                )
            else:
                verdict = f"This is the bundled model, with no backtest. {contest.entries[BUNDLED].note}"
                result = replace(result, verdict=verdict)
            result = replace(result, entries=list(contest.entries.values()))
        write_forecast(result.forecast, folder / "forecast.csv")
        write_checkpoint(result.model, folder / "model", metrics={"chosen_by_auto": result.winner})
        write_json(folder / "metrics.json", result.metrics())
        write_report(folder / "report.html", series, result, contest, fusion)
    if clock.left < 0:
        message = f"It took {clock.used:.0f} s: one forecast of this file and its report pass --time-limit."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    return result


def _score_without_effects(contest: Contest, first: Explanation) -> Score | None:
    """For the report to say what the effects were worth, if there are any and there is time."""
    bundled = contest.entries[BUNDLED]
    if bundled.candidate is None or not (first.covariates or first.has_holidays or first.added.any()):
        return None
    try:
        with at_most(0.1 * contest.left), quietly():
            return contest.backtest(bundled.candidate.forecaster, holidays=None, use_covariates=False)
    except OutOfTime:
        return None


def _conclude(series: SeriesSet, contest: Contest, fallback: AutoResult, finishing: float) -> AutoResult:
    """Choose among the candidates that can forecast the whole file in the time left, and forecast it."""
    seconds = max(contest.clock.left - finishing, 0) + SECONDS_TO_FINISH / 3
    count, scored = len(series.items) * len(series.variates), [e for e in contest.entries.values() if e.score]
    passes = {COVARIATES: len(series.covariates) + 2}  # It is explained by one for each covariate.
    slow = [e for e in scored if e.name != BUNDLED and e.cost * count * passes.get(e.name, 1) > seconds]
    for entry in slow:
        contest.entries[entry.name] = replace(entry, note=f"{entry.note} Too slow for the whole file.")
    winner, verdict = choose(contest.entries[BUNDLED], scored, {entry.name for entry in slow})
    if winner.name == BUNDLED or winner.candidate is None:
        return replace(fallback, verdict=verdict)
    model = winner.candidate.model or as_checkpoint(contest.plan, {winner.name: winner.candidate})
    try:
        with at_most(seconds), quietly(NoForecastWarning):  # The bundled model's pass has said the rest.
            forecaster = Forecaster(model, name=winner.name)
            forecast = forecaster.explain_series(series, contest.plan.horizon, **contest.options)
    except OutOfTime:
        verdict = f"Kept: the bundled model. {winner.name} won the backtest, but ran out of time to forecast."
        return replace(fallback, verdict=verdict)
    return AutoResult(forecast, model, winner.name, verdict, [])


def _candidates_folder(output: Path, plan: Plan, time_limit: float) -> Path:
    """Named after all that training depends on. What was trained for other data or settings is removed."""
    series = plan.series
    columns = series.variates, series.covariates, series.known_covariates, series.categories
    digest = hashlib.sha256(repr((plan.horizon, time_limit, plan.split, series.season, columns)).encode())
    digest.update(digest_files([*find_folder(BUNDLED).glob("model*.safetensors")]).encode())
    for item in series.items:
        digest.update(repr(item.length).encode() + item.values.tobytes())
        digest.update(b"" if item.covariates is None else item.covariates.tobytes())
    folder = output / CANDIDATES / digest.hexdigest()[:12]
    for stale in set(folder.parent.glob("[0-9a-f]" * 12)) - {folder}:
        shutil.rmtree(stale)
    return folder
