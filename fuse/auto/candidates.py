"""The models that `auto` tries. Each that it trains is saved, so that a second run need not train it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from adapt.adapting import finetune
from adapt.scratch import train_from_scratch
from fuse.auto.plan import BacktestPlan
from fuse.auto.search import FAR_LEAD, NEAR_LEAD, Candidate, ModelSearch
from fuse.examples import Examples
from fuse.members import make_member
from fuse.step_gate import MOST_FORECASTS, examples_of, fit_gate, further_gate, mean_shares
from modeling.adapted.model import AdaptedModel
from timeloom.effects.leads import find_leads
from timeloom.forecasters import Forecaster
from timeloom.forecasters.folders import FUSED
from timeloom.forecasters.fusion.built_in import PLAIN
from timeloom.forecasters.fusion.gate import StepGate
from timeloom.forecasters.fusion.members import Member
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.loading import load_model
from timeloom.forecasters.options import ForecastOptions
from timeloom.migrations import BUNDLED
from timeloom.training.checkpoint import write_checkpoint

FINETUNED, GRAPH, SCRATCH, TUNED = "finetuned", "graph", "gateformer", "tuned"
NAIVE = {"seasonal-naive": "Repeats the last season.", "naive": "Repeats the last value."}
LEAST_SECONDS = 4.0  # Of training. Less is not worth its set-up.
SHARE_TO_VALIDATE = 0.1  # Of a model's time to train, for one validation.
MOST_GRAPH_VARIATES = 256
LEAST_GRAPH_SECONDS = 15.0
LEAST_LEAD = 0.3  # The correlation of one column's surprises with another's earlier ones.
LEAST_POINTS_FROM_SCRATCH = 30_000
LEAST_SECONDS_FROM_SCRATCH = 20.0
SHARE_FOR_EXAMPLES = 0.35  # Of the time left, for the forecasts that the gates learn from.
LEAST_FORECASTS = 16
LEAST_HORIZONS = 48  # Before the backtest, over all series. A gate would learn fewer by heart.

Trained = tuple[Any, Callable[[], Any] | None]  # A model, and what trains it again up to the latest row.


def enter_untrained(search: ModelSearch, fusor: StepFusor, given: Mapping[str, Member]) -> None:
    about = "The bundled model, blended with classical methods by a pretrained gate."
    search.enter(FUSED, partial(Candidate, Forecaster(fusor), about, NEAR_LEAD), 0.5)
    for name, about in NAIVE.items():
        if name == "naive" or search.plan.series.season > 1:
            search.enter(name, partial(Candidate, Forecaster.from_pretrained(name), about), 0.1)
    if search.plan.can_train:
        search.enter("linear", partial(_linear, search.plan), 0.1)
    for place, (name, member) in enumerate(given.items()):  # Together they may take half of the time left.
        make = partial(Candidate, Forecaster(member.method), "Given with --model.", NEAR_LEAD)
        search.enter(name, make, 1 / (2 * len(given) - place))


def enter_trained(search: ModelSearch) -> None:
    plan = search.plan
    if not plan.can_train:
        search.skip(FINETUNED, "the file has too few values to train on")
        return
    points = len(plan.series.variates) * len(plan.series.items) * plan.length

    def enter(name: str, train: Callable[[float], Trained], share: float, least: float, about: str) -> None:
        """`share` of the time left is for training. As much again is kept, in case it wins."""
        saved, seconds = search.saves / name, share * search.left
        if seconds < least and not (saved / "config.json").exists():
            search.skip(name, "there was no time left")
            return
        search.enter(name, partial(_candidate, partial(train, seconds), saved, about), 2 * share)
        if search.candidate(name):
            search.deadline -= min(seconds, search.entries[name].seconds)

    about = "The bundled model, with every weight trained further on this file."
    enter(FINETUNED, partial(_adapted, search, "full"), 0.25, LEAST_SECONDS, about)
    if 1 < len(plan.series.variates) <= MOST_GRAPH_VARIATES:
        if _has_leads(plan):
            about = "The bundled model, trained so that each column also reads those that lead it."
            enter(GRAPH, partial(_adapted, search, "graph"), 0.2, LEAST_GRAPH_SECONDS, about)
        else:
            search.skip(GRAPH, "no column leads another")
    if points >= LEAST_POINTS_FROM_SCRATCH and plan.length >= 8 * plan.horizon:
        about = "A Gateformer, trained on this file alone."
        enter(SCRATCH, partial(_from_scratch, search), 0.25, LEAST_SECONDS_FROM_SCRATCH, about)


def enter_tuned(search: ModelSearch, fusor: StepFusor, given: Mapping[str, Member]) -> dict[str, float]:
    """Returns the members' mean weights. They are picked by kind, since their scores are the backtest's."""
    plan, shares = search.plan, dict[str, float]()
    trained = {name: each for name in (FINETUNED, GRAPH, SCRATCH) if (each := search.candidate(name))}
    given = {name: each for name, each in given.items() if plan.can_train and search.candidate(name)}
    given = {name: each for name, each in given.items() if not isinstance(each.method, StepFusor)}
    added = [*trained, *given]
    cost = search.entries[FUSED].cost * (1 + bool(added)) + sum(search.entries[name].cost for name in added)
    most = min(int(SHARE_FOR_EXAMPLES * search.left / max(cost, 1e-6)), MOST_FORECASTS)
    series = len(plan.sample.items) * len(plan.sample.variates)
    is_ample = series * (plan.length + plan.split.validation) >= LEAST_HORIZONS * plan.horizon
    options = ForecastOptions.of(**search.options)
    about = f"As {FUSED}, with a gate that is tuned to this file" if is_ample else "The bundled model"
    about += f", blended with {', '.join(added)}." if added else "."

    def examples(model: StepFusor, first: str, last: str, most: int = most) -> Examples | None:
        return examples_of(model, options, most, plan.task, first, last, longest=plan.context)

    def members(candidates: Mapping[str, Candidate]) -> dict[str, Member]:
        made = {name: make_member(each.forecaster) for name, each in candidates.items()}
        return {PLAIN: fusor.members[PLAIN], **made, **given}

    def tune() -> Candidate | str:
        # The bundled model has trained on none of them, so the first gate can learn from every season.
        seen = examples(fusor, "train", "validation") if is_ample else None
        gates = [fit_gate(fusor.gates[0], [], [seen]) if seen else StepGate.zeros(())]
        tuned = StepFusor(members(trained), gates)
        if not (held_out := examples(tuned, "validation", "validation") if added else seen):
            return "no window of the validation part can be scored"
        if added:
            further = further_gate({name: tuned.members[name] for name in added}, gates, [held_out])
            tuned = replace(tuned, gates=[*gates, further])
        shares.update(mean_shares(tuned.gates, held_out))
        return Candidate(Forecaster(tuned), about, NEAR_LEAD, partial(retrain, seen, *tuned.gates))

    def retrain(seen: Examples | None, first: Any, *further: Any) -> Candidate:
        if seen and (late := examples(fusor, "test", "test", most // 2)):
            first = fit_gate(fusor.gates[0], [], [Examples.joined([seen, late])])
        latest = {name: each.retrain() if each.retrain else each for name, each in trained.items()}
        return Candidate(Forecaster(StepFusor(members(latest), [first, *further])), about)

    if not search.candidate(FUSED) or most < LEAST_FORECASTS:
        search.skip(TUNED, "there was no time left")
    elif not (is_ample or trained or given):
        search.skip(TUNED, "the file has too few values to tune on")
    else:
        search.enter(TUNED, tune, 0.8)
    return shares if search.candidate(TUNED) else {}


def _linear(plan: BacktestPlan, latest: bool = False) -> Candidate:
    training = [item.values for item in plan.series.items] if latest else plan.training
    forecaster = Forecaster.fit_linear(training, plan.horizon)
    forecaster.method.takes_calendar = True  # As it will once it is saved as a checkpoint.
    about = f"Ridge regression on the last {forecaster.context_length:,} steps."
    return Candidate(forecaster, about, retrain=partial(_linear, plan, True))


def _candidate(train: Callable[[], Trained], folder: Path, about: str) -> Candidate:
    model, again = (load_model(folder), None) if (folder / "config.json").exists() else train()
    if again:
        write_checkpoint(model, folder)
    latest = folder.with_name(f"{folder.name}-latest")

    def retrain() -> Candidate:
        if again:
            write_checkpoint(again(), latest)
        return Candidate(Forecaster(load_model(latest)), about)

    can_retrain = again or (latest / "config.json").exists()
    lead = NEAR_LEAD if isinstance(model, AdaptedModel) else FAR_LEAD
    return Candidate(Forecaster(model), about, lead, retrain if can_retrain else None)


def _has_leads(plan: BacktestPlan) -> bool:
    lags, strengths = find_leads(plan.training, plan.series.season, min(plan.context, 512))
    return bool(((abs(strengths) > LEAST_LEAD) & (4 * lags >= plan.horizon)).any())


def _adapted(search: ModelSearch, method: str, seconds: float) -> Trained:
    return finetune(search.plan.series, method, _shared_settings(search, seconds) | {"criterion": "pinball"})


def _from_scratch(search: ModelSearch, seconds: float) -> Trained:
    plan = search.plan
    context = min(max(7 * plan.series.season, 4 * plan.horizon, 48), 336, plan.length // 3)
    settings = _shared_settings(search, seconds) | {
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
    return result.model, lambda: train(overrides=whole).model


def _shared_settings(search: ModelSearch, seconds: float) -> dict[str, Any]:
    plan = search.plan
    # By the backtest's clock, since a long past and the effects of covariates can each cost tenfold.
    cost = max(search.entries[BUNDLED].cost, 1e-6) * len(plan.series.variates)
    windows = int(SHARE_TO_VALIDATE * seconds / cost)
    quiet = {"training.progress": False, "training.trackers": [], "training.save_every": None}
    return quiet | {
        "data.horizon": plan.horizon,
        "data.split": str(plan.split),
        "data.validation_windows": min(max(windows, 8), 512),
        "training.time_limit": seconds,
    }
