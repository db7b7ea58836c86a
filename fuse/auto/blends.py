"""The candidates that blend others: the fusor that ships, and that fusor tuned to the file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from fuse.auto.contest import NEAR_LEAD, Candidate, Contest
from fuse.auto.trained import FINETUNED, GRAPH, SCRATCH
from fuse.gated.examples import Examples
from fuse.gated.sources import as_source
from fuse.gated.tuning import MOST_FORECASTS, examples_of, further_gate, mean_shares, refit
from fuse.tasks import Task
from timeloom import Forecaster
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.gated.method import Gated, Source

TUNED = "tuned"
SHARE_TO_POLL = 0.35  # Of the time left, for the forecasts that the gates learn from.
LEAST_FORECASTS = 16
LEAST_HORIZONS = 48  # Before the backtest, over all series. A gate would learn fewer by heart.


def enter_fused(contest: Contest, fusor: Gated) -> None:
    about = "The bundled model under several views, blended with classical methods by a pretrained gate."
    contest.enter(FUSED, partial(Candidate, Forecaster(fusor), about, fusor, NEAR_LEAD), 0.5)


def enter_tuned(contest: Contest, fusor: Gated, given: Mapping[str, Source]) -> dict[str, float] | None:
    """Returns the members' mean weights. They are picked by kind, since their scores are the backtest's."""
    plan, shares = contest.plan, {}
    members = {name: each for name in (FINETUNED, GRAPH, SCRATCH) if (each := contest.candidate(name))}
    given = {name: each for name, each in given.items() if plan.can_train and contest.candidate(name)}
    added = {**_sources(members), **given}
    cost = contest.entries[FUSED].cost * (1 + bool(added)) + sum(contest.entries[name].cost for name in added)
    most = min(int(SHARE_TO_POLL * contest.left / max(cost, 1e-6)), MOST_FORECASTS)
    if not contest.candidate(FUSED) or most < LEAST_FORECASTS:
        contest.skip(TUNED, "there was no time left")
        return None
    series = len(plan.sample.items) * len(plan.sample.variates)
    is_ample = series * (plan.length + plan.split.validation) >= LEAST_HORIZONS * plan.horizon
    if not (is_ample or members or given):
        contest.skip(TUNED, "the file has too few values to tune on")
        return None
    task = Task(plan.sample, plan.split, plan.context, plan.horizon)
    examples = partial(examples_of, task, options=contest.options, longest=plan.context)
    about = f"As {FUSED}" + ", with a gate that is tuned to this file" * is_ample
    about += f", around {FINETUNED}" * (FINETUNED in members)
    about += f", and with {', '.join(added)}." if added else "."

    def tune() -> Candidate | str:
        # Around the bundled model, which has trained on none of them, the gate can learn from every season.
        if not (seen := examples(fusor, "train" if is_ample else "validation", "validation", most)):
            return "the series are too short to tune on"
        first = refit(fusor.gates[0], [], [seen]) if is_ample else fusor.gates[0]
        tuned = Gated(_base(fusor, members), [first], added)
        if not (held_out := examples(tuned, "validation", "validation", most) if added else seen):
            return "no window of the validation part can be scored"
        if added:
            tuned = replace(tuned, gates=[*tuned.gates, further_gate(list(added), tuned.gates, [held_out])])
        shares.update(mean_shares(tuned.gates, held_out))
        return Candidate(Forecaster(tuned), about, tuned, NEAR_LEAD, partial(retrain, tuned, seen))

    def retrain(tuned: Gated, seen: Examples) -> Candidate:
        first = tuned.gates[0]
        if is_ample and (late := examples(fusor, "test", "test", most // 2)):
            first = refit(fusor.gates[0], [], [Examples.joined([seen, late])])
        latest = {name: each.retrain() if each.retrain else each for name, each in members.items()}
        tuned = Gated(_base(fusor, latest), [first, *tuned.gates[1:]], {**added, **_sources(latest)})
        return Candidate(Forecaster(tuned), about, tuned)

    contest.enter(TUNED, tune, 0.8)
    return shares if contest.candidate(TUNED) else None


def _base(fusor: Gated, members: Mapping[str, Candidate]) -> Source:
    """The finetuned model errs much as the bundled one does, so it takes its place under the same gate."""
    return as_source(members[FINETUNED].model) if FINETUNED in members else fusor.model


def _sources(members: Mapping[str, Candidate]) -> dict[str, Source]:
    return {name: as_source(each.model) for name, each in members.items() if name != FINETUNED}
