"""One run of `auto`, from the data to the output folder."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fuse.auto.candidates import (
    FINETUNED,
    GRAPH,
    NAIVE,
    SCRATCH,
    TUNED,
    enter_trained,
    enter_tuned,
    enter_untrained,
)
from fuse.auto.folder import candidates_folder, require_extension, write_run
from fuse.auto.plan import make_plan
from fuse.auto.report import AutoResult
from fuse.auto.search import (
    NEAR_LEAD,
    Candidate,
    ModelSearch,
    OutOfTime,
    at_most,
    choose,
    earned_share,
    quietly,
)
from fuse.members import make_member, name_members, refuse_replacing
from timeloom.allocator import keep_freed_memory
from timeloom.errors import TimeloomError, warn, warn_once
from timeloom.forecasters import Forecaster
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported.runtime import Bundled
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.frames import Explanation
from timeloom.forecasters.fusion.assembly import as_model
from timeloom.forecasters.fusion.built_in import PLAIN
from timeloom.forecasters.fusion.gate import LOGIT_LIMIT, StepGate
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.holidays import as_events
from timeloom.forecasters.loading import load_method
from timeloom.forecasters.running import NoForecastWarning
from timeloom.migrations import BUNDLED
from timeloom.series import SeriesSet
from timeloom.series.limits import check_horizon
from timeloom.series.reading import as_series
from timeloom.training.checkpoint import check_output
from timeloom.training.ranks import Ranks
from timeloom.training.saves import claim_run, holding

OWN_NAMES = (BUNDLED, FUSED, TUNED, FINETUNED, GRAPH, SCRATCH, PLAIN, "linear", *NAIVE)
PREFERRED = (TUNED, FINETUNED, BUNDLED)  # They differ little, so the backtest may choose among them freely.
FUSED_PASSES = 5  # How many of the bundled model's forecasts one of a blend's may cost.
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
    """Forecast with the best model that a backtest finds in the time given.

    Args:
        data: A file, a data frame or a `SeriesSet`.
        horizon: The steps to forecast.
        output: Gets forecast.csv, report.html, metrics.json and the checkpoint model/. The same call again
            reuses the models that were trained.
        time_limit: The seconds for all of it.
        models: More candidates: a list, or a mapping by name, of whatever a `Forecaster` can be made from.
        holidays: As in `Forecaster.predict_series`.
        bounds: As there.
        use_covariates: False leaves out covariates, the calendar and the series that lead.

    Returns:
        The forecast as a data frame with medians and means, the winner, and every backtest score.

    Example:
        >>> result = auto("sales.csv", 12, "runs/sales", time_limit=120)
        >>> result.forecast, result.winner
    """
    options = {"holidays": as_events(holidays), "bounds": bounds, "use_covariates": use_covariates}
    started = time.monotonic()
    check_horizon(horizon)
    return run_from(started, time_limit, as_series(data, horizon), horizon, Path(output), models, options)


@warn_once()
def run_from(
    started: float, limit: float, series: SeriesSet, horizon: int, folder: Path, models: Any, options: Any
) -> AutoResult:
    """`auto`, with a time `limit` that counts from when `time.monotonic` read `started`."""
    if not 0 < limit < math.inf:
        raise TimeloomError(f"--time-limit must be a number of seconds above 0, not {limit:g}.")
    if (ranks := Ranks()).count > 1:
        raise TimeloomError("auto runs in one process. Start it without a launcher.")
    given = _load_given(models)
    refuse_replacing(folder / "model", [each.folder for each in given.values()])
    series = series.without_covariates() if options.get("use_covariates") is False else series
    series.require_future(horizon)  # Now, and not once a model that reads it has won.
    keep_freed_memory()

    # The bundled model goes first: it finds what is wrong with the request, and it is the fallback.
    bundled = Forecaster.from_pretrained(device=str(ranks.device))
    began, first = time.monotonic(), bundled.explain_series(series, horizon, point="mean", **options)
    reserve = min(FUSED_PASSES * (time.monotonic() - began), (started + limit - time.monotonic()) / 2)
    deadline = started + limit - SECONDS_TO_FINISH - SECONDS_TO_WRITE_A_ROW * len(first.forecast)
    result, search = AutoResult(first, bundled, BUNDLED), None

    with holding(folder, ranks):
        claim_run(folder, "auto", {"horizon": horizon, "columns": series.variates})
        check_output(folder / "model")
        require_extension(folder, series)
        if plan := make_plan(series, horizon, bundled.context_length or horizon, limit):
            search = ModelSearch(plan, deadline - reserve, options, candidates_folder(folder, plan, limit))
            fusor: Any = load_method(FUSED, str(ranks.device))
            result = _search(series, search, result, fusor, given, deadline)
            result = replace(result, entries=list(search.entries.values()))
        else:
            why = "The series are too short to backtest at this horizon"
            result = replace(result, verdict=f"{why}, so this is the bundled model, untested.")
        method = result.model.method
        result = replace(result, model=as_model(method) if isinstance(method, StepFusor) else method.model)
        write_run(folder, series, result, search)
    if (used := time.monotonic() - started) > limit:
        warn(f"It took {used:.0f} s: one forecast of this file and its report pass --time-limit.")
    return result


def _load_given(models: Any) -> dict[str, Member]:
    named = name_members(models)
    named = {name: each for name, each in named.items() if not (name in OWN_NAMES and each == name)}
    for name, model in named.items():
        if name in OWN_NAMES:
            raise TimeloomError(f'auto has a model called "{name}". Name yours, as in --model NAME=FOLDER.')
        if isinstance(model, str | Path) and Path(model).is_file():
            raise TimeloomError(f"{model} is a file, which auto cannot keep. Give a checkpoint's folder.")
    return {name: make_member(model) for name, model in named.items()}


def _search(
    series: SeriesSet,
    search: ModelSearch,
    fallback: AutoResult,
    fusor: StepFusor,
    given: Mapping[str, Member],
    deadline: float,
) -> AutoResult:
    about = "The pretrained model that ships with timeloom, as it is."
    search.enter(BUNDLED, partial(Candidate, fallback.model, about, NEAR_LEAD))
    if not search.candidate(BUNDLED):
        why = search.entries[BUNDLED].note
        return replace(fallback, verdict=f"This is the bundled model, with no backtest. {why}")
    first, without_effects = fallback.explanation, None
    if first.covariates or first.has_holidays or first.added.any():  # For the report to say their worth.
        with suppress(OutOfTime), at_most(0.1 * search.left), quietly():
            without_effects = search.backtest(fallback.model, holidays=None, use_covariates=False)
    enter_untrained(search, fusor, given)
    enter_trained(search)
    shares = enter_tuned(search, fusor, given)
    result = _conclude(series, search, fallback, given, deadline)
    return replace(result, without_effects=without_effects, shares=shares)


def _conclude(
    series: SeriesSet, search: ModelSearch, fallback: AutoResult, given: Mapping[str, Member], deadline: float
) -> AutoResult:
    """Choose among the candidates that can forecast the whole file in the time left, and forecast it."""

    def left() -> float:
        return max(deadline - time.monotonic(), 0) + SECONDS_TO_FINISH / 3

    count, scored = len(series.items) * len(series.variates), [e for e in search.entries.values() if e.score]
    slow = {e.name: e for e in scored if e.name != BUNDLED and e.cost * count > left()}
    for name, entry in slow.items():
        search.entries[name] = replace(entry, note=f"{entry.note} Too slow for the whole file.")
    default = min((e for e in scored if e.name in PREFERRED and e.name not in slow), key=lambda e: e.loss)
    winner, verdict = choose(default, scored, slow)
    share = earned_share(winner, search.entries[BUNDLED])

    def kept(candidate: Candidate) -> Forecaster:
        member = given.get(winner.name) or make_member(candidate.forecaster, [search.plan.task])
        return _storable(winner.name, member, share)

    with suppress(OutOfTime), at_most(left() / 4), quietly():
        search.backtest_means(kept(winner.candidate) if share else fallback.model)
    if not share:
        thin = f"Kept: the bundled model. {winner.name} had no lead over it that chance would not explain."
        return replace(fallback, verdict=verdict if winner.name == BUNDLED else thin)
    if share < 1:
        verdict += f" As the evidence is thin, {winner.name} gets {share:.0%} and the bundled model the rest."
    if (candidate := winner.candidate).retrain:
        try:
            with at_most(left() - 1.5 * winner.cost * count - SECONDS_TO_FINISH / 3), quietly():
                candidate = candidate.retrain()
            verdict += f" {winner.name} was then trained again, up to the latest row."
        except OutOfTime:
            verdict += " There was no time to train it on the latest rows."
    forecaster = kept(candidate)
    if forecast := _in_time(forecaster, series, search.plan.horizon, search.options, left()):
        return AutoResult(forecast, forecaster, winner.name, verdict)
    verdict = f"Kept: the bundled model. {winner.name} was chosen, but ran out of time to forecast."
    search.means = None
    return replace(fallback, verdict=verdict)


def _storable(name: str, member: Member, share: float) -> Forecaster:
    """One that forecasts as its checkpoint will: `share` of the way from the bundled model to `member`."""
    method = member.method
    if share == 1 and isinstance(method, Checkpoint | Bundled | StepFusor):
        return Forecaster(method, name=name)
    if not isinstance(method, StepFusor):
        gates = [StepGate.zeros(()), StepGate.zeros([name])]
        gates[1].weights["bias"][:2] = -LOGIT_LIMIT, LOGIT_LIMIT
        method = StepFusor({PLAIN: make_member(BUNDLED), name: member}, gates)
    gates = [replace(gate, trust=share * gate.trust) for gate in method.gates]
    return Forecaster(replace(method, gates=gates), name=name)


def _in_time(
    forecaster: Forecaster, series: SeriesSet, horizon: int, options: Mapping[str, Any], seconds: float
) -> Explanation | None:
    # The bundled model's pass has given the other warnings.
    with suppress(OutOfTime), at_most(seconds), quietly(NoForecastWarning):
        return forecaster.explain_series(series, horizon, point="mean", **options)
    return None
