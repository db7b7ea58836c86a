"""Blanks, plans, many columns and many items: each gives the right value, a remark or a refusal."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.effects import Seasonal, forecast_end, worst_miss
from timeloom import Forecaster, TimeloomError
from timeloom.forecasters.method import Method, Prediction


def shop(steps=200, seed=0, item="A", end="2024-06-30", **columns):
    """About 100 with 2% of noise, and the generator that made it."""
    random = np.random.default_rng(seed)
    stamps = pd.date_range(end=end, periods=steps)
    frame = pd.DataFrame({"item_id": item, "timestamp": stamps, "target": random.normal(100, 2, steps)})
    return frame.assign(**columns), random


def priced(seed=0, steps=200, item="A"):
    frame, random = shop(steps, seed, item)
    price = random.uniform(8, 12, steps)
    return frame.assign(price=price, target=frame.target - 15 * (price - 10))


def promoted(lift, seed=0, steps=150, item="A", every=5):
    frame, random = shop(steps, seed, item)
    deal = np.append(random.random(steps - 7) < 1 / every, [0, 1, 0, 0, 1, 0, 0])
    return frame.assign(deal=deal, target=frame.target * (1 + lift * deal))


@pytest.mark.parametrize(
    "cells", [["sale"], ["sale", "fair"], [1.0], [10.0, 20.0, 30.0]], ids=["text", "texts", "one", "numbers"]
)
@pytest.mark.parametrize("planned", [True, False])
def test_a_column_that_is_blank_on_ordinary_days_means_none(cells, planned):
    frame, random = shop()
    which = np.append(random.integers(len(cells), size=193), [0, 0, 0, 0, -1, 0, 0])
    on = np.append(random.random(193) < 0.15, np.array([0, 1, 0, 0, 1, 0, 0]) * planned) > 0
    frame["event"] = pd.Series(cells).iloc[which].reset_index(drop=True).where(on)
    frame["target"] += on * (30 + 30 * (which % len(cells)))
    assert worst_miss(frame, 7) < 0.13
    assert not forecast_end(frame, 7).attrs["warnings"]


@pytest.mark.parametrize("times", [1, 2, 3])
def test_a_large_event_that_was_seen_a_few_times_has_its_whole_effect(times):
    frame, _ = shop()
    on = np.isin(np.arange(200), [197, 30, 110, 160][: times + 1])
    assert worst_miss(frame.assign(fair=1 * on, target=frame.target * (1 + on)), 7) < 0.12


@pytest.mark.parametrize("labels", [(0.0, 1.0), ("no", "yes")])
def test_a_blank_in_the_plan_gets_the_expected_effect_and_a_wider_interval(labels):
    frame = promoted(0.6, steps=400, every=4)
    frame["deal"] = frame.deal.map(dict(enumerate(labels))).mask(frame.index > 394)
    forecast = forecast_end(frame, 7)
    width = forecast["0.9"] - forecast["0.1"]
    np.testing.assert_allclose(forecast.predictions, [100, 160, *[115] * 5], atol=6)
    assert width[:2].max() < 10 and width[2:].min() > 45
    assert '"deal" has blank cells' in forecast.attrs["warnings"]


def test_a_blank_in_a_slow_column_is_filled_from_its_neighbours():
    frame, random = shop(400)
    heat = 10 * np.sin(np.arange(400) / 18) + random.normal(0, 0.7, 400)
    frame = frame.assign(heat=pd.Series(heat).mask(frame.index == 396), target=frame.target + 3 * heat)
    assert worst_miss(frame, 7) < 0.1


@pytest.mark.parametrize("relevant", ["number", "text"])
def test_the_relevant_covariate_is_fitted_among_many_of_another_type(relevant, caplog):
    caplog.set_level(logging.INFO)
    frame = priced() if relevant == "number" else promoted(0.4, steps=200).replace({"deal": {0: "n", 1: "y"}})
    random = np.random.default_rng(1)
    noise = random.choice(list("abcde"), (200, 40)) if relevant == "number" else random.normal(size=(200, 40))
    forecast = forecast_end(pd.DataFrame(noise).add_prefix("c").join(frame), 7)
    np.testing.assert_allclose(forecast.predictions, forecast.truth, atol=7)
    left_out = forecast.attrs["warnings"].split(" is not among the 32")[0].split('"')[1::2]
    assert len(left_out) == 9 and not any(f'"{name}"' in caplog.text for name in left_out)


@pytest.mark.parametrize(
    "change", [lambda x: 100 * x, lambda x: x / 100, lambda x: x.mask(x.index == 197, 999)]
)
def test_a_plan_in_another_unit_is_refused_with_the_range_of_the_past(change):
    frame = priced()
    frame["price"] = frame.price.where(frame.index < 193, change(frame.price))
    with pytest.raises(TimeloomError, match=r'"price" is planned at .* runs from 8\.0\d* to 11\.9'):
        forecast_end(frame, 7)


def test_a_plan_a_little_outside_the_past_is_followed_and_named():
    frame = priced()
    frame.loc[197, ["price", "target"]] = 7, 145
    assert '"price" has a planned value outside' in forecast_end(frame, 7).attrs["warnings"]
    assert worst_miss(frame, 7) < 0.1


@pytest.mark.parametrize(("own", "others"), [(0.4, -0.4), (0, 0.5), (1.5, 0.2), (0.4, 0)])
@pytest.mark.parametrize("steps", [35, 150])
def test_an_items_own_clear_evidence_wins(own, others, steps):
    shops = [promoted(others, seed, item=f"B{seed}") for seed in range(1, 16)]
    assert worst_miss(pd.concat([*shops, promoted(own, 0, steps)]), 7) < 0.08 + 0.06 * own


@pytest.mark.parametrize("level", [3, 30])
@pytest.mark.parametrize("flagged", [False, True])
def test_a_shop_that_never_cut_its_price_gets_the_others_uplift(level, flagged):
    def one(seed):
        frame, random = shop(120 if seed else 20, seed, f"B{seed}" if seed else "A")
        cut = np.append(random.choice([1, 1, 1, 1, 0.8, 0.7] if seed else [1], len(frame) - 3), [1, 0.7, 0.8])
        frame = frame.assign(
            price=cut * (2 + seed if seed else level), target=frame.target * (1 + seed) / cut**3
        )
        return frame.assign(deal=cut < 1) if flagged else frame

    forecast = forecast_end(pd.concat(map(one, range(7))), 3)[:3]
    np.testing.assert_allclose(forecast.predictions, forecast.truth, rtol=0.1)


def many_shops():
    """Too many for one group, and a third of them new."""
    shops = [promoted(0.5, seed, 1500, f"B{seed}") for seed in range(24)]
    return [*shops, *(promoted(0.5, seed, 20, f"A{seed}", np.inf) for seed in range(12))]


def test_new_shops_share_with_old_ones_in_any_order():
    shops = many_shops()
    forecast, other = (forecast_end(pd.concat(each), 7) for each in (shops, shops[1::2] + shops[::2][::-1]))
    np.testing.assert_allclose(forecast.predictions, forecast.truth, rtol=0.1)
    np.testing.assert_allclose(other.predictions, forecast.predictions, rtol=1e-4)


@pytest.mark.parametrize(("kind", "lift"), [("drinks", 0.8), ("soap", 0)])
def test_a_new_item_gets_the_effect_of_the_items_of_its_kind(kind, lift):
    items = [
        promoted(0.8 * (seed % 2), seed, item=f"B{seed}").assign(kind=["soap", "drinks"][seed % 2])
        for seed in range(1, 13)
    ]
    assert worst_miss(pd.concat([*items, promoted(lift, 0, 20, every=np.inf).assign(kind=kind)]), 7) < 0.1


@pytest.mark.parametrize("every", [5, 1.4])
@pytest.mark.parametrize("form", ["flag", "text", "share"])
def test_a_step_with_no_deal_gets_nothing_from_it(form, every):
    frame = promoted(0, steps=300, every=every)
    depth = frame.deal * (np.random.default_rng(3).uniform(0.5, 1, 300) if form == "share" else 1)
    frame["deal"] = depth.map({0: "none", 1: "flyer"}) if form == "text" else depth
    frame["price"] = np.append(np.random.default_rng(4).choice([5, 5, 5, 4, 3.5], 293), [5] * 6 + [4])
    frame["target"] *= (1 + 0.5 * depth) * 5 / frame.price
    parts, depth = forecast_end(frame, 7, explain=True), depth.to_numpy()[-7:]
    assert not parts.deal[depth == 0].any() and not parts.price[:6].any()
    np.testing.assert_allclose(parts.deal, 50 * depth, rtol=0.15)
    np.testing.assert_allclose(parts.baseline, 100, atol=4)


def mixed_shops():
    def one(seed):
        frame, random = priced(seed, 60 + 9 * seed, f"B{seed}"), np.random.default_rng(seed + 9)
        frame["heat"] = frame.price + random.normal(size=len(frame))
        frame["ad"], frame["noise"] = (
            random.choice(["tv", "web", "radio"], len(frame)),
            random.random(len(frame)),
        )
        return frame.assign(target=frame.target + 2 * frame.heat + 9 * (frame.ad == "tv"))

    return [one(seed) for seed in range(4)]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(range(7)), st.permutations(range(4)), st.floats(1e-4, 1e6), st.floats(-300, 300))
def test_no_order_of_columns_or_items_and_no_unit_changes_the_forecast(columns, items, scale, offset):
    shops = mixed_shops()
    other = pd.concat([shops[item] for item in items]).iloc[:, columns]
    other = other.assign(price=other.price * scale, heat=other.heat * 1.8 + offset)
    usual = forecast_end(pd.concat(shops), 7).loc[:, "predictions":]
    np.testing.assert_allclose(forecast_end(other, 7).loc[:, "predictions":], usual, rtol=1e-4)


def test_a_method_that_reads_covariates_itself_is_explained_from_no_event_too():
    class Reader(Method):
        name, reads_covariates, has_quantiles = "reader", True, False

        def forecast(self, batch, request):
            deal = np.nan_to_num(batch.beside(1, request.horizon)[..., 1:], nan=0.7)
            return Prediction.point_only(100 + 50 * deal)

    frame = promoted(0.5, every=1.4)
    parts = Forecaster(Reader()).explain_df(
        frame[:-7], frame[-7:].drop(columns="target"), prediction_length=7
    )
    np.testing.assert_array_equal(parts.deal, 50 * frame.deal[-7:])


def test_a_sparse_target_keeps_its_zeros():
    frame, random = shop(700)
    deal = 1 * (random.random(700) < 0.3)
    frame, shown = frame.assign(deal=deal, target=random.poisson(0.7 * (1 + 0.8 * deal))), []

    class Spy(Seasonal):
        def predict(self, context, prediction_length):
            shown.append(context[0, 0])
            return super().predict(context, prediction_length)

    forecast = Forecaster(Spy()).predict_df(
        frame[:-14], frame[-14:].drop(columns="target"), prediction_length=14
    )
    np.testing.assert_array_equal(shown[0] == 0, frame.target[:-14] == 0)
    means = forecast.predictions.groupby(deal[-14:]).mean()
    assert means[1] / means[0] == pytest.approx(1.8, abs=0.4)


def test_a_column_that_was_recorded_for_a_few_steps_does_not_explain_a_peak_that_all_items_share():
    def one(seed):
        frame, random = shop(100, seed, f"B{seed}" if seed else "A")
        markdown = np.append(np.full(88, np.nan), random.normal([1, 1, 9, 1, 1, 8, 1, 9, 1, 9, 1, 1], 0.3))
        return frame.assign(markdown=markdown, target=frame.target + 40 * (frame.index == 90))

    assert worst_miss(pd.concat(map(one, range(12))), 7) < 0.07


def test_an_items_fit_does_not_depend_on_a_later_item_beside_it():
    early, random = shop(300, end="2023-06-30")
    deal = random.random(300) < 0.2
    early = early.assign(price=1.0 * deal, target=early.target + deal * np.linspace(10, 60, 300))
    frames = [early, priced(1, 300, "B")]

    def forecast(frames):
        past, plan = (pd.concat(each[rows] for each in frames) for rows in (slice(-14), slice(-14, None)))
        result = Forecaster(Seasonal()).predict_df(past, plan.drop(columns="target"), prediction_length=14)
        return result.predictions[result.item_id == "A"]

    np.testing.assert_allclose(forecast(frames), forecast(frames[:1]), rtol=1e-5)
