"""Each kind of effect, planted in a series and found again around a model that knows only the mean."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.forecasting import Level
from timeloom import Forecaster
from timeloom.effects.leads import find_leads
from timeloom.effects.tails import find_squash
from timeloom.errors import TimeloomWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*point forecast alone")
STEPS, HORIZON = 700, 28
DAYS = pd.date_range("2021-01-04", periods=STEPS)


def draws(seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=STEPS), random.normal(size=STEPS), 1.0 * (random.random(STEPS) < 0.15)


def miss(frame, model=None, known=True, horizon=HORIZON, **options):
    """The mean absolute error on each item's last `horizon` rows."""
    frame = frame.assign(
        **{
            name: each
            for name, each in {"item_id": "a", "timestamp": DAYS[: len(frame)]}.items()
            if name not in frame
        }
    )
    ahead = frame.groupby("item_id").cumcount(ascending=False) < horizon
    future = frame[ahead].drop(columns="target") if known and frame.shape[1] > 3 else None
    forecaster = Forecaster.from_pretrained(model) if model else Forecaster(Level())
    forecast = forecaster.predict_df(frame[~ahead], future, prediction_length=horizon, **options)
    return np.abs(forecast.predictions.to_numpy() - frame.target[ahead].to_numpy()).mean()


NOISE, X, ON = draws()
KINDS = {
    "a line": ({"x": X}, 5 * X),
    "a bend": ({"x": X}, 8 * np.abs(X - 0.3)),
    "categories": (
        {"x": np.array(list("abc"))[np.digitize(X, [-0.5, 0.5])]},
        np.array([0, 12, -6])[np.digitize(X, [-0.5, 0.5])],
    ),
    "an event, and the days around it": (
        {"x": ON},
        20 * ON + (1 - ON) * (8 * np.roll(ON, -1) - 8 * np.roll(ON, 1)),
    ),
    "by the weekday": ({"x": X}, X * (6 + 5 * np.sin(2 * np.pi * np.arange(STEPS) / 7))),
    "one that has grown": ({"x": X}, X * (2 + 8 * np.exp((np.arange(STEPS) - STEPS) / 150))),
    "two that multiply": ({"x": X, "y": ON}, 100 * np.exp(0.3 * X + 0.8 * ON) - 100),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_effect_is_found(kind):
    columns, effect = KINDS[kind]
    frame = pd.DataFrame({"target": 100 + effect + 0.5 * NOISE, **columns})
    assert miss(frame) < 0.3 * miss(frame, use_covariates=False)


@pytest.mark.parametrize("column", [X, ON], ids=["a number", "a switch"])
def test_error_codes_in_a_covariate_do_not_flatten_its_effect(column):
    frame = pd.DataFrame({"target": 100 + 3 * column + 0.5 * NOISE, "x": column})
    clean = miss(frame)
    frame.loc[[100, 450], "x"] = 54321, -4321
    with pytest.warns(TimeloomWarning, match='"x" has a few past values far outside'):
        assert miss(frame) < 1.1 * clean


def test_a_rare_discount_on_a_steady_price_is_no_error_code():
    sale = np.arange(STEPS) % 97 == 10
    price = np.where(sale, 5, np.where(np.arange(STEPS) < 300, 9.99, 10))
    frame = pd.DataFrame({"target": 100 + 10 * sale + 0.2 * NOISE, "price": price})
    assert miss(frame) < 0.6 * miss(frame, use_covariates=False)


def test_a_closed_shop_sells_exactly_nothing():
    frame = pd.DataFrame(
        {"item_id": "a", "timestamp": DAYS, "target": (100 + 9 * NOISE) * (1 - ON), "shut": ON}
    )
    future = frame[-HORIZON:].drop(columns="target")
    forecast = Forecaster.from_pretrained().predict_df(frame[:-HORIZON], future, prediction_length=HORIZON)
    shut = future.shut.to_numpy() == 1
    assert shut.any() and not forecast.loc[shut, "predictions":].to_numpy().any()
    np.testing.assert_allclose(forecast.predictions[~shut], 100, atol=6)


def test_a_covariate_that_leads_needs_no_future():
    frame = pd.DataFrame({"target": 50 + 5 * np.roll(X, 7) + 0.5 * NOISE, "x": X})
    assert miss(frame, known=False, horizon=7) < 0.3 * miss(frame, horizon=7, use_covariates=False)


def test_an_item_learns_of_a_promotion_from_its_peers():
    def shop(number):
        noise, _, on = (each[:80] for each in draws(number))
        on = on if number else 1.0 * (np.arange(80) >= 76)
        return pd.DataFrame(
            {"item_id": number, "timestamp": DAYS[:80], "target": 100 + 50 * on + noise, "on": on}
        )

    shops = pd.concat(map(shop, range(8)), ignore_index=True)
    ahead = shops.timestamp >= DAYS[76]
    forecast = Forecaster(Level()).predict_df(
        shops[~ahead], shops[ahead].drop(columns="target"), prediction_length=4
    )
    np.testing.assert_allclose(forecast.predictions[:4], 150, atol=8)


def test_a_holiday_is_found_by_its_code_and_in_a_list():
    from holidays import country_holidays

    days = pd.date_range(end="2023-12-31", periods=STEPS)
    off = days.isin(pd.to_datetime(list(country_holidays("DE", years=[2022, 2023]))))
    frame = pd.DataFrame({"timestamp": days, "target": 100 - 60 * off + NOISE})
    own = pd.DataFrame({"date": days[off], "name": "closed"})
    plain = miss(frame, horizon=10, use_covariates=False)
    assert max(miss(frame, horizon=10, holidays=each) for each in ("DE", own)) < 0.2 * plain


@pytest.mark.parametrize("day", ["is_month_start", "is_month_end"])
def test_a_peak_keeps_its_day_of_the_month(day):
    days = pd.date_range("2022-01-01", "2024-03-09")
    frame = pd.DataFrame(
        {"timestamp": days, "target": 100 + 400.0 * getattr(days, day) + np.resize(NOISE, len(days))}
    )
    assert miss(frame, "bundled", horizon=60) < 3


def test_a_peak_keeps_its_local_hour_when_the_clocks_change():
    hours = pd.date_range("2024-03-10", "2024-03-31 23:00", freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"timestamp": hours, "target": 10 + 90.0 * (hours.hour == 8)})
    assert miss(frame, "bundled", horizon=23) < 1.5


def test_columns_of_noise_move_little():
    moves = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        columns = {
            f"x{n}": random.normal(size=160).cumsum() if n % 2 else random.normal(size=160) for n in range(6)
        }
        frame = pd.DataFrame({"target": 100 + random.normal(size=160).cumsum(), **columns})
        moves.append(miss(frame, "theta", horizon=8) / miss(frame, "theta", horizon=8, use_covariates=False))
    assert np.mean(moves) < 1.03


def test_intervals_widen_where_an_effect_is_carried_far():
    class Sure(Level):
        def predict_quantiles(self, context, prediction_length, levels):
            return self.predict(context, prediction_length)[..., None].repeat(len(levels), -1)

    price = np.append(X[:200], [0, 4])
    target = 100 + 3 * price[:200] + 3 * NOISE[:200]
    low, high = (
        Forecaster(Sure()).predict_quantiles(target, 2, [0.1, 0.9], covariates=price[None, None])[0, 0].T
    )
    assert (high - low)[1] > 2 * (high - low)[0] > 0


@settings(max_examples=10)
@given(unit=st.floats(1e-6, 1e9), scale=st.floats(1e-6, 1e6), offset=st.floats(-1e3, 1e3))
def test_no_unit_changes_the_forecast(unit, scale, offset):
    target, forecaster = (100 + 5 * X + NOISE)[:200], Forecaster(Level())
    usual = forecaster.predict(target, 8, covariates=X[None, None, :208])
    other = forecaster.predict(unit * target, 8, covariates=scale * (X[None, None, :208] + offset))
    np.testing.assert_allclose(other / unit, usual, atol=0.05)


def test_the_first_rain_after_a_dry_season_moves_a_forecast_no_further_than_its_peers_rain():
    def station(number):
        noise, heat, _ = draws(number)
        rain = np.zeros(STEPS)
        rain[40 + 9 * number :: 61] = bool(number)
        rain[-20:-10] = 1
        target = 100 * np.exp(0.3 * heat - 0.5 * rain * (1 + 0.5 * np.tanh(heat)) + 0.05 * noise)
        return pd.DataFrame(
            {"item_id": number, "timestamp": DAYS, "target": target, "heat": heat, "rain": rain}
        )

    stations = pd.concat(map(station, range(4)), ignore_index=True)
    ahead = stations.timestamp >= DAYS[-HORIZON]
    forecast = Forecaster.from_pretrained().predict_df(
        stations[~ahead], stations[ahead].drop(columns="target"), prediction_length=HORIZON
    )[:HORIZON]
    truth = stations.target[ahead][:HORIZON].to_numpy()
    np.testing.assert_allclose(forecast.predictions, truth, rtol=0.35)
    assert (forecast["0.9"] < 2 * truth).all()


def spiky_prices():
    """A supply curve: flat about the usual load, and steep at both ends."""
    wind = draws(1)[0]
    price = 200 + 2 * np.sinh(1.2 * (X - wind) + 0.05 * NOISE)
    return pd.DataFrame({"timestamp": DAYS, "target": price, "load": X, "wind": wind})


def test_a_price_that_spikes_both_ways_is_fitted_with_its_tails_pulled_in(monkeypatch):
    squashed = miss(spiky_prices(), "bundled")
    monkeypatch.setattr("timeloom.effects.pipeline.find_squash", lambda *_: None)
    assert squashed < 0.8 * miss(spiky_prices(), "bundled")


def test_the_parts_of_a_spiky_price_are_in_its_own_units():
    frame = spiky_prices().assign(item_id="a")
    past, future = frame[:-HORIZON], frame[-HORIZON:].drop(columns="target")
    parts = Forecaster.from_pretrained().explain_df(past, future, prediction_length=HORIZON)
    assert np.ptp(parts.baseline) < 0.1 * np.ptp(parts.predictions)


@pytest.mark.parametrize(
    "target",
    [100 + 5 * X, np.exp(X), np.cumsum(X), np.round(np.exp(2 * X)), 7 + 0 * X, np.sinh(2 * X[:300])],
    ids=["normal", "logarithmic", "a walk", "counts", "constant", "short"],
)
def test_other_targets_keep_their_tails(target):
    assert find_squash(target[None], season=7) is None


def test_each_pair_of_variates_gets_its_lead_over_all_the_items():
    variates = np.stack([X, np.roll(X, 9) + 0.3 * NOISE, -X + 0.3 * draws(1)[0]])
    variates[1, 50:60] = np.nan
    lags, strengths = find_leads([variates[:, :300], variates[:, 300:], variates[:, :0]], 1, 64)
    np.testing.assert_array_equal(lags, [[0, 0, 0], [9, 0, 9], [0, 0, 0]])
    np.testing.assert_allclose(strengths[[0, 1, 1, 2], [0, 0, 2, 0]], [0, 0.96, -0.92, -0.96], atol=0.08)
