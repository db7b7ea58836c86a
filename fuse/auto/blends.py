"""The candidates that blend others: the fusor that ships, and that fusor tuned to the file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from fuse.auto.contest import Candidate, Contest
from fuse.auto.trained import FINETUNED, GRAPH, SCRATCH
from fuse.gated.sources import as_source
from fuse.gated.tuning import MOST_FORECASTS, Tuned, tune
from fuse.store import Store
from fuse.tasks import Task
from timeloom import Forecaster
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.series import Split

TUNED = "tuned"
SHARE_TO_POLL = 0.25  # Of the time left, for the forecasts that the gate learns from.
LEAST_FORECASTS = 16


def enter_fused(contest: Contest, fusor: Gated) -> None:
    about = "The bundled model under several views, blended with classical methods by a pretrained gate."
    contest.enter(FUSED, partial(Candidate, Forecaster(fusor), about, fusor, builds_on_bundled=True), 0.5)


def enter_tuned(contest: Contest, fusor: Gated, given: Mapping[str, Source]) -> Tuned | None:
    """Members are picked by kind and not by score, since the scores come from the backtest."""
    plan, results = contest.plan, []
    members = {name: each for name in (FINETUNED, GRAPH, SCRATCH) if (each := contest.candidate(name))}
    given = {name: each for name, each in given.items() if plan.can_train and contest.candidate(name)}
    cost = sum(contest.entries[name].cost for name in (FUSED, *members, *given))
    most = min(int(SHARE_TO_POLL * contest.left / max(cost, 1e-6)), MOST_FORECASTS)
    if not contest.candidate(FUSED) or most < LEAST_FORECASTS:
        contest.skip(TUNED, "there was no time left")
        return None
    before = replace(plan.sample, items=[item.until(-int(plan.split.test)) for item in plan.sample.items])
    split = replace(plan.split, test=0) if plan.can_train else Split(1, 0, 0)

    def tuned() -> Candidate | str:
        start, added = _around(fusor, members), {**_sources(members), **given}
        with TemporaryDirectory(prefix="timeloom-") as scratch:
            task, store = Task(before, split, plan.context, plan.horizon), Store(Path(scratch))
            result = tune(
                start, [task], added, store, has_trained=bool(members), most=most, **contest.options
            )
        if not (members or given or any(result.kept)):
            return "tuning the gate did not help"
        results.append(result)
        return _blend(result.model, members, given)

    contest.enter(TUNED, tuned, 0.7)
    return results[0] if contest.candidate(TUNED) else None


def _blend(fusor: Gated, members: Mapping[str, Candidate], given: Mapping[str, Source]) -> Candidate:
    def retrain() -> Candidate:
        latest = {name: each.retrain() if each.retrain else each for name, each in members.items()}
        others = {**fusor.others, **_sources(latest)}
        return _blend(Gated(_around(fusor, latest).model, fusor.gates, others), latest, given)

    about = f"As {FUSED}, with a gate that is tuned to this file"
    about += f", around {FINETUNED}" * (FINETUNED in members)
    about += f", and with {', '.join(fusor.others)}." if fusor.others else "."
    return Candidate(Forecaster(fusor), about, fusor, True, retrain if members else None)


def _around(fusor: Gated, members: Mapping[str, Candidate]) -> Gated:
    """The finetuned model errs much as the bundled one does, so it takes its place under the same gate."""
    base = members.get(FINETUNED)
    return replace(fusor, model=as_source(base.model)) if base else fusor


def _sources(members: Mapping[str, Candidate]) -> dict[str, Source]:
    return {name: as_source(each.model) for name, each in members.items() if name != FINETUNED}
