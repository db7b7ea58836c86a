"""The candidates that learn from the file. Each is saved, so that a second run does not train it again."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from adapt import train_from_scratch
from adapt.leads import find_leads
from adapt.unjudged import finetune
from fuse.auto.contest import FAR_LEAD, NEAR_LEAD, Candidate, Contest
from fuse.auto.plan import Plan
from modeling.adapted.model import AdaptedModel
from timeloom import Forecaster
from timeloom.forecasters.networks import load_checkpoint
from timeloom.training.checkpoint import write_checkpoint

FINETUNED, GRAPH, SCRATCH = "finetuned", "graph", "gateformer"
LEAST_SECONDS = 4.0  # Of training. Less is not worth its set-up.
POINTS_TO_VALIDATE_ON = 2**19  # It takes about as long as five steps.
MOST_GRAPH_VARIATES = 256
LEAST_GRAPH_SECONDS = 15.0
LEAST_LEAD = 0.3  # The correlation of one column's surprises with another's earlier ones.
LEAST_POINTS_FROM_SCRATCH = 30_000
LEAST_SECONDS_FROM_SCRATCH = 20.0

_QUIET = {"training.progress": False, "training.trackers": [], "training.save_every": None}


class Trained(NamedTuple):
    model: Any
    again: Callable[[], Any] | None = None  # Trains it in the same way, up to the latest row.


def enter_trained(contest: Contest, folder: Path) -> None:
    plan = contest.plan
    if not plan.can_train:
        contest.skip(FINETUNED, "the file has too few values to train on")
        return
    points = len(plan.series.variates) * len(plan.series.items) * plan.length

    def enter(name: str, train: Callable[[float], Trained], share: float, least: float, about: str) -> None:
        """`share` of the time left is for training. As much again is kept, in case it wins."""
        saved, seconds = folder / name, share * contest.left
        if seconds < least and not (saved / "config.json").exists():
            contest.skip(name, "there was no time left")
            return
        contest.enter(name, partial(_candidate, partial(train, seconds), saved, about), 2 * share)
        if contest.candidate(name):
            contest.reserve += min(seconds, contest.entries[name].seconds)

    about = "The bundled model, with every weight trained further on this file."
    enter(FINETUNED, partial(_adapted, plan, "full"), 0.25, LEAST_SECONDS, about)
    if 1 < len(plan.series.variates) <= MOST_GRAPH_VARIATES:
        if _has_leads(plan):
            about = "The bundled model, trained so that each column also reads those that lead it."
            enter(GRAPH, partial(_adapted, plan, "graph"), 0.2, LEAST_GRAPH_SECONDS, about)
        else:
            contest.skip(GRAPH, "no column leads another")
    if points >= LEAST_POINTS_FROM_SCRATCH and plan.length >= 8 * plan.horizon:
        about = "A Gateformer, trained on this file alone."
        enter(SCRATCH, partial(_from_scratch, plan), 0.25, LEAST_SECONDS_FROM_SCRATCH, about)


def _candidate(train: Callable[[], Trained], folder: Path, about: str) -> Candidate:
    model, again = Trained(load_checkpoint(folder)) if (folder / "config.json").exists() else train()
    if again:
        write_checkpoint(model, folder)
    latest = folder.with_name(f"{folder.name}-latest")

    def retrain() -> Candidate:
        if again:
            write_checkpoint(again(), latest)
        retrained = load_checkpoint(latest)
        return Candidate(Forecaster(retrained), about, retrained)

    can_retrain = again or (latest / "config.json").exists()
    lead = NEAR_LEAD if isinstance(model, AdaptedModel) else FAR_LEAD
    return Candidate(Forecaster(model), about, model, lead, retrain if can_retrain else None)


def _has_leads(plan: Plan) -> bool:
    items = [item.values[:, : plan.split.parts(item.length).train.stop] for item in plan.series.items]
    lags, strengths = find_leads(items, plan.series.season, min(plan.context, 512))
    return bool(((abs(strengths) > LEAST_LEAD) & (4 * lags >= plan.horizon)).any())


def _adapted(plan: Plan, method: str, seconds: float) -> Trained:
    settings = _shared_settings(plan, plan.context, seconds) | {"criterion": "pinball"}
    return Trained(*finetune(plan.series.without_covariates(), method, settings))


def _from_scratch(plan: Plan, seconds: float) -> Trained:
    context = min(max(7 * plan.series.season, 4 * plan.horizon, 48), 336, plan.length // 3)
    settings = _shared_settings(plan, context, seconds) | {
        "data.context": context,
        "criterion": "mae",
        "training.optimizer": "muon",
        "training.learning_rate": 4e-3,
        "training.steps": 2400,
        "training.patience": 3,
        "data.batch_size": max(min(512 // len(plan.series.variates), 64), 4),
    }
    train = partial(train_from_scratch, plan.series.without_covariates(), "gateformer", quantiles=True)
    result = train(overrides=settings)
    whole = settings | {"data.split": "1,0,0", "training.steps": result.progress.best_step or 1}
    return Trained(result.model, lambda: train(overrides=whole).model)


def _shared_settings(plan: Plan, context: int, seconds: float) -> dict[str, Any]:
    windows = POINTS_TO_VALIDATE_ON // (context * len(plan.series.variates))
    return _QUIET | {
        "data.horizon": plan.horizon,
        "data.split": str(plan.split),
        "data.validation_windows": min(max(windows, 8), 512),
        "training.time_limit": seconds,
    }
