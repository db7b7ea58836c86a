"""How a file is divided, how work is stopped, and who wins."""

import re
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuse.auto.plan import make_plan
from fuse.auto.search import FAR_LEAD, NEAR_LEAD, Candidate, Outcome, OutOfTime, at_most, choose, earned_share
from timeloom import evaluate
from timeloom.series import Series, SeriesSet


@given(
    lengths=st.lists(st.integers(1, 5000), min_size=1, max_size=30),
    variates=st.sampled_from([1, 3, 400]),
    horizon=st.integers(1, 200),
    limit=st.sampled_from([1, 300]),
)
def test_a_plans_last_window_ends_with_the_series_and_its_past_is_not_empty(
    lengths, variates, horizon, limit
):
    items = [Series(np.ones((variates, length)), (index,)) for index, length in enumerate(lengths)]
    plan = make_plan(SeriesSet(items, tuple(map(str, range(variates))), 12), horizon, 2048, limit)
    if plan is None:
        assert np.median(lengths) < 2 * horizon + 4
        return
    assert plan.sample.items
    for item in plan.sample.items:
        test = plan.split.parts(item.length).test
        assert test.start > 0 and range(test.start, test.stop - horizon + 1, plan.stride)[-1] == (
            item.length - horizon
        )


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs Unix's timers")
def test_work_that_never_ends_is_stopped_even_if_it_catches_errors():
    handler = signal.getsignal(signal.SIGALRM)
    with pytest.raises(OutOfTime), at_most(0.01):
        while True:
            try:
                signal.pause()
            except Exception:
                continue
    assert signal.getsignal(signal.SIGALRM) == handler and signal.getitimer(signal.ITIMER_REAL)[0] == 0


class Off:
    """Misses a series that counts its steps by the next of `errors`, in each window."""

    def __init__(self, errors):
        self.errors = np.asarray(errors)

    def predict(self, context, prediction_length):
        last = context[..., -1:]
        return last + 1 + self.errors[last.astype(int) % len(self.errors)]


def entry(name, errors, lead=NEAR_LEAD):
    [score] = evaluate(np.arange(400.0), Off(errors), 1, windows=40, season=1)
    return Outcome(name, "", candidate=Candidate(None, "", least_lead=lead), score=score)


def test_a_winner_needs_a_lead_that_the_backtest_supports():
    noise = np.random.default_rng(0).normal(size=40)
    noise = (noise - noise.mean()) / noise.std()
    bundled, steady = entry("bundled", [10]), entry("steady", 9.4 + 0.1 * noise)
    lucky = entry("lucky", 9 + 4 * noise)
    assert choose(bundled, [entry("worse", [11])])[0] is bundled
    winner, verdict = choose(bundled, [lucky])
    assert winner is bundled and re.search("lucky scored .* lower, but that could be chance", verdict)
    assert choose(bundled, [lucky, steady])[0] is steady
    assert "steady scored 6.0% lower, but it is too slow" in choose(bundled, [steady], {"steady"})[1]


@pytest.mark.parametrize(
    ("error", "lead", "wins"), [(9.8, NEAR_LEAD, False), (9.4, FAR_LEAD, False), (8, FAR_LEAD, True)]
)
def test_a_sure_lead_must_also_be_large(error, lead, wins):
    rival = entry("rival", [error], lead)
    assert (choose(entry("bundled", [10]), [rival])[0] is rival) == wins


def test_a_winner_counts_as_far_as_its_lead_is_sure():
    noise, bundled = np.tile([1, 1, -1, 1, -1, -1, -1, 1], 5), entry("bundled", [10])
    assert earned_share(entry("sure", [9.7]), bundled) == pytest.approx(0.03**2 / (0.03**2 + 0.015**2))
    assert 0 < earned_share(entry("unsure", 9.7 + 1.5 * noise), bundled) < 0.6
    assert earned_share(entry("lost in the noise", 9.7 + 2 * noise), bundled) == 0
    assert [earned_share(entry("other", [error]), bundled) for error in (11, 9.95, 5)] == [0, 0, 1]


def test_a_lead_that_one_wave_made_earns_nothing_however_many_items_it_reached():
    waves = np.zeros((45, 1, 104))
    waves[..., 49:58] = np.random.default_rng(0).uniform(9, 11, (45, 1, 1))
    waves[..., :40:2] = 1

    class Flat:
        def __init__(self, share):
            self.share = share

        def predict(self, context, prediction_length):
            is_due = context.shape[-1] + np.arange(prediction_length) < 58
            return np.broadcast_to(10 * self.share * is_due, (*context.shape[:2], prediction_length))

    def scored(share):
        [score] = evaluate(waves, Flat(share), 13, split="49,0,55", stride=6, season=1)
        return Outcome("", "", candidate=Candidate(None, "", least_lead=NEAR_LEAD), score=score)

    lucky, bundled = scored(0.6), scored(0.5)
    assert lucky.loss == pytest.approx(0.8 * bundled.loss, rel=0.01) and earned_share(lucky, bundled) == 0


def test_many_items_are_backtested_on_several_periods():
    items = [Series(np.ones((1, 730)), (index,)) for index in range(500)]
    plan = make_plan(SeriesSet(items, ("y",), 7), 14, 2048, 300)
    assert len(plan.sample.items) == 500 and plan.forecasts_in(plan.split.test) == 4 * 500


class Wide(Off):
    def __init__(self, errors, width):
        super().__init__(errors)
        self.width = width

    def predict_quantiles(self, context, prediction_length, quantile_levels):
        return self.predict(context, prediction_length)[..., None] + self.width * np.subtract(
            quantile_levels, 0.5
        )


def test_a_better_median_does_not_win_with_worse_intervals():
    def scored(name, error, width):
        [score] = evaluate(np.arange(400.0), Wide([error, -error], width), 1, windows=40, season=1)
        return Outcome(name, "", candidate=Candidate(None, "", least_lead=NEAR_LEAD), score=score)

    bundled, sure = scored("bundled", 10, 30), scored("sure", 9, 0)
    assert sure.score.mase < bundled.score.mase and sure.score.crps > bundled.score.crps
    assert choose(bundled, [sure])[0] is bundled and earned_share(sure, bundled) == 0
