"""The candidates that need no training, and the user's own."""

from collections.abc import Mapping
from functools import partial

from fuse.auto.contest import NEAR_LEAD, Candidate, Contest
from fuse.auto.plan import Plan
from timeloom import Forecaster

NAIVE = {"seasonal-naive": "Repeats the last season.", "naive": "Repeats the last value."}


def enter_baselines(contest: Contest) -> None:
    for name, about in NAIVE.items():
        if name == "naive" or contest.plan.series.season > 1:
            contest.enter(name, partial(Candidate, Forecaster.from_pretrained(name), about), 0.1)
    if contest.plan.can_train:
        contest.enter("linear", partial(_linear, contest.plan), 0.1)


def enter_given(contest: Contest, models: Mapping[str, Forecaster]) -> None:
    """Together they may take half of the time that is left."""
    for place, (name, forecaster) in enumerate(models.items()):
        share = 1 / (2 * len(models) - place)
        contest.enter(
            name, partial(Candidate, forecaster, "Given with --model.", least_lead=NEAR_LEAD), share
        )


def _linear(plan: Plan, latest: bool = False) -> Candidate:
    stops = [
        item.length if latest else plan.split.parts(item.length).train.stop for item in plan.series.items
    ]
    training = [item.values[:, :stop] for item, stop in zip(plan.series.items, stops, strict=True)]
    forecaster = Forecaster.fit_linear(training, plan.horizon)
    about = f"Ridge regression on the last {forecaster.context_length:,} steps."
    return Candidate(forecaster, about, retrain=partial(_linear, plan, True))
