"""The candidates that blend others: a mean with fixed weights, and a fusor that learns its weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fuse import fuse
from fuse.checkpoint import assemble
from fuse.comparison import Comparison
from fuse.fusion import FusionResult
from fuse.members import make_member
from fuse.tasks import Task
from launch.auto.baselines import STATISTICAL
from launch.auto.contest import BUNDLED, Candidate, Contest, without_covariates
from launch.auto.plan import Plan
from launch.auto.trained import FINETUNED
from modeling.fusor.gate import FusorGate
from modeling.fusor.model import FusorModel
from timeloom import Forecaster
from timeloom.forecasters.fused import as_predict

MEAN, FUSED = "mean", "fused"
LEAST_WINDOWS_TO_FUSE = 30


def enter_blends(contest: Contest) -> Comparison | None:
    """Members are picked by kind and not by score, since the scores come from the backtest.

    Returns what the fusor did on the validation part, if one was trained.
    """
    plan, comparisons = contest.plan, []
    members = {
        name: candidate
        for name, entry in contest.entries.items()
        if (candidate := entry.candidate) and "naive" not in name and not _reads_covariates(candidate)
    }

    def fused() -> Candidate:
        forecasters = {name: member.forecaster for name, member in members.items()}
        result = _fuse(plan, forecasters)
        comparisons.extend(result.comparisons)
        names = _listed(result.model.config.member_names)
        return _blend(result.model, members, f"TimeFuse: blends {names}, with weights that follow the data.")

    if plan.forecasts_in(plan.split.validation) >= LEAST_WINDOWS_TO_FUSE and len(members) > 1:
        contest.enter(FUSED, fused)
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
    return _blend(model, members, f"Half {network}, and half {_listed(statistical)}.")


def _fuse(plan: Plan, forecasters: dict[str, Forecaster]) -> FusionResult:
    series = without_covariates(plan.sample)
    before = replace(series, items=[item.until(-int(plan.split.test)) for item in series.items])
    # So small a threshold makes the Huber loss the absolute error, which MASE counts.
    settings = {"data.stride": plan.stride, "fusor.huber_delta": 0.05, "training.steps": 200}
    split = str(replace(plan.split, test=0))
    return fuse(
        before, forecasters, horizon=plan.horizon, context=plan.context, split=split, overrides=settings
    )


def _blend(model: FusorModel, members: dict[str, Candidate], about: str) -> Candidate:
    names = model.config.member_names
    model.attach({name: as_predict(members[name].forecaster) for name in names if name in STATISTICAL})
    return Candidate(Forecaster(model), about, model, tuple(names), True)


def _reads_covariates(candidate: Candidate) -> bool:
    return bool(candidate.forecaster.columns and candidate.forecaster.columns.covariates)


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
