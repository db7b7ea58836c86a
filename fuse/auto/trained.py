"""The candidates that learn from the file. Each is saved, so that a second run does not train it again."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from adapt import adapt, train_from_scratch
from fuse.auto.contest import Candidate, Contest
from fuse.auto.plan import Plan
from modeling.adapted.model import AdaptedModel
from timeloom import Forecaster
from timeloom.forecasters.loading import load_model
from timeloom.training.checkpoint import write_checkpoint

FINETUNED, COVARIATES, GRAPH, SCRATCH = "finetuned", "with covariates", "graph", "gateformer"
LEAST_SECONDS = 4.0  # Of training. Less is not worth its set-up.
POINTS_IN_A_STEP = 2**15
LONGEST_CONTEXT = 1024
MOST_GRAPH_VARIATES = 256
LEAST_POINTS_FROM_SCRATCH = 10_000

_QUIET = {"training.progress": False, "training.trackers": [], "training.save_every": None}
_NO_GAIN = "it did not help on the validation part"

Trainer = Callable[[float], Any]  # From the seconds that it may train to a model, or None if it did not help.


def enter_trained(contest: Contest, folder: Path) -> None:
    plan = contest.plan
    if not plan.can_train:
        contest.skip(FINETUNED, "the file has too few values to train on")
        return
    variates, steps = len(plan.series.variates), len(plan.series.items) * plan.length
    has_graph = 1 < variates <= MOST_GRAPH_VARIATES
    has_scratch = variates * steps >= LEAST_POINTS_FROM_SCRATCH and plan.length >= 8 * plan.horizon

    def enter(name: str, train: Trainer, share: float, about: str) -> None:
        """`share` of the time left is for training, and as much again for set-up and scoring."""
        saved, seconds = folder / name.replace(" ", "-"), share * contest.left
        if seconds < LEAST_SECONDS and not (saved / "config.json").exists():
            contest.skip(name, "there was no time left")
        else:
            contest.enter(
                name, partial(_candidate, partial(train, seconds), saved, about), min(2 * share, 0.9)
            )

    about = "The bundled model, with every weight trained further on this file."
    enter(FINETUNED, partial(_finetune, plan), 0.25 if has_graph else 0.35, about)
    finetuned = contest.candidate(FINETUNED)
    base = "bundled" if finetuned is None else finetuned.model.network
    if plan.series.covariates:
        about = "With a regression of its errors on the other columns."
        enter(COVARIATES, partial(_regress, plan, base), 0.2, about)
    if has_graph:
        enter(GRAPH, partial(_graph, plan, base), 0.25, "Trained so that each column also reads the others.")
    if has_scratch:
        enter(SCRATCH, partial(_from_scratch, plan), 0.3, "A Gateformer, trained on this file alone.")


def _candidate(train: Callable[[], Any], folder: Path, about: str) -> Candidate | str:
    if (folder / "config.json").exists():
        model = load_model(folder)
    elif (model := train()) is None:
        return _NO_GAIN
    else:
        write_checkpoint(model, folder)
    return Candidate(Forecaster(model), about, model, builds_on_bundled=isinstance(model, AdaptedModel))


def _finetune(plan: Plan, seconds: float) -> AdaptedModel | None:
    """By the loss that it was pretrained on, which learns from every patch of a window."""
    context = min(plan.context, LONGEST_CONTEXT)
    series_in_a_step = min(POINTS_IN_A_STEP // context, 256)
    variates = min(len(plan.series.variates), max(series_in_a_step // 4, 1))
    settings = {
        "loss": "own",
        "learning_rates": [2e-3, 3e-4],
        "data.max_variates": variates,
        "data.batch_size": series_in_a_step // variates,
        "training.steps": 1000,
    }
    return _adapted(plan, "full", "bundled", context, seconds, settings)


def _regress(plan: Plan, base: Any, seconds: float) -> AdaptedModel | None:
    return _adapted(plan, "regression", base, min(plan.context, LONGEST_CONTEXT), seconds, {})


def _graph(plan: Plan, base: Any, seconds: float) -> AdaptedModel | None:
    context, variates = min(plan.context, 512), len(plan.series.variates)
    settings = {"learning_rates": [1e-3], "data.batch_size": max(POINTS_IN_A_STEP // (context * variates), 1)}
    return _adapted(plan, "graph", base, context, seconds, settings)


def _adapted(
    plan: Plan, method: str, base: Any, context: int, seconds: float, settings: dict[str, Any]
) -> AdaptedModel | None:
    series = plan.series if method == "regression" else plan.series.without_covariates()
    shared = _shared_settings(plan, context, seconds) | {"data.min_context": min(plan.length // 2, context)}
    result = adapt(series, method, model=base, overrides=shared | {"min_gain": 0.002} | settings)
    return result.model if result.helped else None


def _from_scratch(plan: Plan, seconds: float) -> Any:
    context = min(max(7 * plan.series.season, 4 * plan.horizon, 48), 336, plan.length // 3)
    settings = _shared_settings(plan, context, seconds) | {
        "training.optimizer": "muon",
        "training.learning_rate": 4e-3,
        "training.steps": 2400,
        "training.patience": 3,
        "data.batch_size": max(min(512 // len(plan.series.variates), 64), 4),
    }
    series = plan.series.without_covariates()
    return train_from_scratch(series, "gateformer", quantiles=True, overrides=settings).model


def _shared_settings(plan: Plan, context: int, seconds: float) -> dict[str, Any]:
    """Validating takes about as long as ten steps."""
    windows = 24 * POINTS_IN_A_STEP // (context * len(plan.series.variates))
    return _QUIET | {
        "criterion": "mae",
        "data.context": context,
        "data.horizon": plan.horizon,
        "data.split": str(plan.split),
        "data.validation_windows": min(max(windows, 8), 512),
        "training.time_limit": seconds,
    }
