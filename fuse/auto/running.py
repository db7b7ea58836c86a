"""One run of `auto`, from the data to the output folder."""

import hashlib
import logging
import shutil
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fuse.auto.baselines import NAIVE, enter_baselines, enter_given
from fuse.auto.blends import TUNED, enter_fused, enter_tuned
from fuse.auto.choice import choose
from fuse.auto.clock import Clock, OutOfTime, at_most
from fuse.auto.contest import NEAR_LEAD, Candidate, Contest, quietly
from fuse.auto.keeping import storable, write_winner
from fuse.auto.plan import Plan, make_plan
from fuse.auto.report import write_report
from fuse.auto.result import AutoResult
from fuse.auto.trained import FINETUNED, GRAPH, SCRATCH, enter_trained
from fuse.gated.sources import as_source, is_gated, load_gated_fusor
from fuse.members import name_members
from fuse.store import digest_files
from timeloom import Forecaster
from timeloom.allocator import keep_freed_memory
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.evaluation.scores import Score
from timeloom.files import write_json
from timeloom.forecasters.folders import BASELINES, BUNDLED, FUSED, find_folder
from timeloom.forecasters.forecaster import as_forecaster
from timeloom.forecasters.frames import Explanation
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.forecasters.holidays import as_events
from timeloom.forecasters.running import NoForecastWarning
from timeloom.forecasters.writing import write_forecast
from timeloom.series import SeriesSet
from timeloom.series.digests import digest_series
from timeloom.series.limits import check_horizon
from timeloom.series.reading import as_series
from timeloom.training.outputs import claim_run
from timeloom.training.ranks import Ranks
from timeloom.training.saves import holding

logger = logging.getLogger(__name__)

CANDIDATES = "candidates"
OWN_NAMES = (BUNDLED, FUSED, TUNED, FINETUNED, GRAPH, SCRATCH, "linear", *NAIVE)
# Across data sets, this order foretells more than one backtest does.
PREFERRED = (TUNED, FINETUNED, FUSED, BUNDLED)
FUSED_PASSES = 8  # How many of the bundled model's forecasts one of the fusor's may cost.
SECONDS_TO_FINISH = 10.0  # For the report, the checkpoint and Python's exit.
SECONDS_TO_WRITE_A_ROW = 3e-5


def auto(
    data: Any,
    horizon: int,
    output: str | Path,
    *,
    time_limit: float = 300.0,
    models: Any = None,
    holidays: Any = None,
    bounds: Any = "auto",
    use_covariates: bool | None = None,
) -> AutoResult:
    """Forecast a file, a data frame or a `SeriesSet` with the best model that `time_limit` seconds find.

    `models` are more candidates: a list, or a mapping by name, of whatever a `Forecaster` can be made from.
    `output` gets forecast.csv, report.html, metrics.json and the checkpoint model/. The same call again
    reuses the models that were trained. `Forecaster.predict_series` describes the last options.
    """
    clock = Clock(time_limit, time.monotonic())
    options = {"holidays": as_events(holidays), "bounds": bounds, "use_covariates": use_covariates}
    return run_against(clock, as_series(data), horizon, Path(output), models, **options)


def run_against(
    clock: Clock, series: SeriesSet, horizon: int, folder: Path, models: Any = None, **options: Any
) -> AutoResult:
    check_horizon(horizon)
    ranks = Ranks()
    if ranks.count > 1:
        raise TimeloomError("auto runs in one process. Start it without a launcher.")
    given, sources = _load_given(models, ranks)
    # Every candidate gets the same, as it will once it is saved as a checkpoint.
    options["use_covariates"] = options.get("use_covariates") is not False
    series = series if options["use_covariates"] else series.without_covariates()
    series.require_future(horizon)  # Now, and not once a model that reads it has won.
    keep_freed_memory()

    # The bundled model goes first: it finds what is wrong with the request, and it is the fallback.
    bundled = Forecaster.from_pretrained(device=str(ranks.device))
    began, first = time.monotonic(), bundled.explain_series(series, horizon, **options)
    pass_seconds = time.monotonic() - began
    finishing = SECONDS_TO_FINISH + SECONDS_TO_WRITE_A_ROW * len(first.forecast)
    result, contest, shares = AutoResult(first, bundled, BUNDLED, "", []), None, None
    fusor = load_gated_fusor(FUSED, ranks.device)

    with holding(folder, ranks):
        claim_run(folder, "auto", {"horizon": horizon, "columns": series.variates})
        if plan := make_plan(series, horizon, bundled.context_length or horizon, clock.limit):
            contest = Contest(
                plan, clock, finishing + min(FUSED_PASSES * pass_seconds, clock.left / 2), options
            )
            about = "The pretrained model that ships with timeloom, as it is."
            contest.enter(BUNDLED, partial(Candidate, bundled, about, least_lead=NEAR_LEAD))
            if contest.candidate(BUNDLED):
                without_effects = _score_without_effects(contest, first)
                enter_fused(contest, fusor)
                enter_baselines(contest)
                enter_given(contest, given)
                enter_trained(contest, _candidates_folder(folder, plan, clock.limit))
                shares = enter_tuned(contest, fusor, sources)
                result = _conclude(series, contest, result, finishing, sources)
                result = replace(result, without_effects=without_effects)
            else:
                verdict = f"This is the bundled model, with no backtest. {contest.entries[BUNDLED].note}"
                result = replace(result, verdict=verdict)
            result = replace(result, entries=list(contest.entries.values()))
        else:
            forecaster = Forecaster(fusor, name=FUSED)
            if forecast := _in_time(forecaster, series, horizon, options, clock.left - finishing):
                result = AutoResult(forecast, forecaster, FUSED, "", [])
            verdict = (
                f"The series are too short to backtest at this horizon, so this is {result.winner}, untested."
            )
            result = replace(result, verdict=verdict)
        write_forecast(result.forecast, folder / "forecast.csv")
        result = replace(result, model=write_winner(result.model, result.winner, folder / "model"))
        write_json(folder / "metrics.json", result.metrics())
        write_report(folder / "report.html", series, result, contest, shares)
    if clock.left < 0:
        message = f"It took {clock.used:.0f} s: one forecast of this file and its report pass --time-limit."
        warnings.warn(message, TimeloomWarning, stacklevel=3)
    return result


def _load_given(models: Any, ranks: Ranks) -> tuple[dict[str, Forecaster], dict[str, Source]]:
    """The user's candidates, and those of them that a fusor can take as members."""
    named = name_members([] if models is None else models)
    named = {name: each for name, each in named.items() if not (name in OWN_NAMES and each == name)}
    if taken := [name for name in named if name in OWN_NAMES]:
        raise TimeloomError(
            f'auto has a candidate called "{taken[0]}". Name yours, as in --model NAME=FOLDER.'
        )
    forecasters, sources = {}, {}
    for name, model in named.items():
        if isinstance(model, str | Path) and model not in BASELINES and is_gated(model):
            forecasters[name] = as_forecaster(model)
        elif isinstance(getattr(model, "method", None), Gated):
            forecasters[name] = model
        else:
            sources[name] = as_source(model, ranks.device)
            forecasters[name] = Forecaster(sources[name].method)
    return forecasters, sources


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


def _conclude(
    series: SeriesSet, contest: Contest, fallback: AutoResult, finishing: float, sources: Mapping[str, Source]
) -> AutoResult:
    """Choose among the candidates that can forecast the whole file in the time left, and forecast it."""

    def left() -> float:
        return max(contest.clock.left - finishing, 0) + SECONDS_TO_FINISH / 3

    count, scored = len(series.items) * len(series.variates), [e for e in contest.entries.values() if e.score]
    slow = {e.name for e in scored if e.name != BUNDLED and e.cost * count > left()}
    for name in slow:
        entry = contest.entries[name]
        contest.entries[name] = replace(entry, note=f"{entry.note} Too slow for the whole file.")
    default = next(name for name in PREFERRED if contest.candidate(name) and name not in slow)
    winner, verdict = choose(contest.entries[default], scored, slow)
    if winner.name == BUNDLED or (candidate := winner.candidate) is None:
        return replace(fallback, verdict=verdict)
    if candidate.retrain:
        try:
            with at_most(left() - 1.5 * winner.cost * count - SECONDS_TO_FINISH / 3), quietly():
                candidate = candidate.retrain()
            verdict += " It was then trained again, up to the latest row."
        except OutOfTime:
            verdict += " There was no time to train it on the latest rows."
    forecaster = storable(winner.name, candidate.forecaster, contest.plan, sources.get(winner.name))
    if forecast := _in_time(forecaster, series, contest.plan.horizon, contest.options, left()):
        return AutoResult(forecast, forecaster, winner.name, verdict, [])
    verdict = f"Kept: the bundled model. {winner.name} was chosen, but ran out of time to forecast."
    return replace(fallback, verdict=verdict)


def _in_time(
    forecaster: Forecaster, series: SeriesSet, horizon: int, options: Mapping[str, Any], seconds: float
) -> Explanation | None:
    try:
        with at_most(seconds), quietly(NoForecastWarning):  # The bundled model's pass has said the rest.
            return forecaster.explain_series(series, horizon, **options)
    except OutOfTime:
        return None


def _candidates_folder(output: Path, plan: Plan, time_limit: float) -> Path:
    """Named after all that training depends on. What was trained for other data or settings is removed."""
    settings = plan.horizon, time_limit, plan.split, plan.series.season, digest_series(plan.series)
    digest = hashlib.sha256(repr(settings).encode())
    digest.update(digest_files([*find_folder(BUNDLED).glob("model*.safetensors")]).encode())
    folder = output / CANDIDATES / digest.hexdigest()[:12]
    for stale in set(folder.parent.glob("[0-9a-f]" * 12)) - {folder}:
        shutil.rmtree(stale)
    return folder
