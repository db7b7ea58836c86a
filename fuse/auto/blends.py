"""The candidates that blend others: a mean with fixed weights, and a fusor that learns its weights."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fuse.auto.baselines import STATISTICAL
from fuse.auto.contest import Candidate, Contest
from fuse.auto.plan import Plan
from fuse.auto.trained import COVARIATES, FINETUNED
from fuse.checkpoint import assemble
from fuse.comparison import Comparison
from fuse.fusion import FusionResult, fuse
from fuse.members import as_member, make_member
from fuse.tasks import Task
from modeling.fusor.gate import FusorGate
from modeling.fusor.model import FusorModel
from timeloom import Forecaster
from timeloom.forecasters.folders import BUNDLED

MEAN, FUSED, HEDGED = "mean", "fused", "hedged"
LEAST_WINDOWS_TO_FUSE = 30


def enter_blends(contest: Contest) -> Comparison | None:
    """Members are picked by kind and not by score, since the scores come from the backtest.

    Returns what the fusor did on the validation part, if one was trained.
    """
    plan, comparisons = contest.plan, []
    scored = {name: each.candidate for name, each in contest.entries.items() if each.candidate}
    members = {name: each for name, each in scored.items() if "naive" not in name and name != COVARIATES}

    def fused() -> Candidate:
        forecasters = {name: member.forecaster for name, member in members.items()}
        result = _fuse(plan, forecasters)
        comparisons.extend(result.comparisons)
        names, related = result.model.config.member_names, _related_weight(result.comparisons[0], members)
        about = f"TimeFuse: blends {_listed(names)}, with weights that follow the data."
        return _blend(result.model, members, about, related >= 0.5)

    if plan.forecasts_in(plan.split.validation) >= LEAST_WINDOWS_TO_FUSE and len(members) > 1:
        contest.enter(FUSED, fused)
    if (free := contest.candidate(FUSED)) and not free.builds_on_bundled and BUNDLED in free.members:
        contest.enter(HEDGED, partial(_hedged, free.model, members, _related_weight(comparisons[0], members)))
    network = FINETUNED if FINETUNED in members else BUNDLED
    averaged = {name: members[name] for name in (network, *STATISTICAL) if name in members}
    if len(averaged) > 1 and network in averaged:
        contest.enter(MEAN, partial(_mean, plan, averaged))
    return comparisons[0] if comparisons and contest.candidate(FUSED) else None


def as_checkpoint(plan: Plan, members: dict[str, Candidate]) -> FusorModel:
    """Their plain mean. Of one baseline, it is that baseline in the form of a checkpoint."""
    task = Task(plan.sample, plan.split, plan.context, plan.horizon)
    made = [make_member(name, member.forecaster, [task]) for name, member in members.items()]
    return assemble(FusorGate(len(made)), made, plan.context)


def _mean(plan: Plan, members: dict[str, Candidate]) -> Candidate:
    """The first member is the network. The statistical methods err alike, so they share one half."""
    model, (network, *statistical) = as_checkpoint(plan, members), members
    model.gate.bias.data[0] = math.log(len(statistical))
    return _blend(model, members, f"Half {network}, and half {_listed(statistical)}.", True)


def _related_weight(fusion: Comparison, members: dict[str, Candidate]) -> float:
    """The mean weight of the bundled model and its adapted forms."""
    return float(
        fusion.weights.mean(0) @ [members[name].builds_on_bundled for name in fusion.validation.members]
    )


def _hedged(fusor: FusorModel, members: dict[str, Candidate], related: float) -> Candidate:
    """For when the fusor leads, but not by enough to leave the bundled model behind."""
    model = copy.deepcopy(fusor, {id(fusor.attached): {}})
    for row, name in enumerate(model.config.member_names):
        if members[name].builds_on_bundled:
            model.gate.bias.data[row] += math.log((1 - related) / max(related, 1e-6))
    return _blend(model, members, f"As {FUSED}, with about half the weight on forms of {BUNDLED}.", True)


def _fuse(plan: Plan, forecasters: dict[str, Forecaster]) -> FusionResult:
    series = plan.sample
    before = replace(series, items=[item.until(-int(plan.split.test)) for item in series.items])
    # So small a threshold makes the Huber loss the absolute error, which MASE counts.
    settings = {"data.stride": plan.stride, "fusor.huber_delta": 0.05, "training.steps": 200}
    split = str(replace(plan.split, test=0))
    return fuse(
        before, forecasters, horizon=plan.horizon, context=plan.context, split=split, overrides=settings
    )


def _blend(model: FusorModel, members: dict[str, Candidate], about: str, related: bool) -> Candidate:
    names = model.config.member_names
    model.attach({name: as_member(members[name].forecaster) for name in names if name in STATISTICAL})
    return Candidate(Forecaster(model), about, model, tuple(names), related)


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
