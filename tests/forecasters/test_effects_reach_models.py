"""Covariates, holidays and bounds, from the user's call to every kind of model."""

import json
import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from launch.cli import main
from tests.support.forecasting import Level, small_time_tracker
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate, read_series
from timeloom.effects import MAX_COVARIATES

HORIZON = 14
pytestmark = pytest.mark.filterwarnings("ignore:.*point forecast alone")


def sales(days=300, seed=0, start="2023-01-01"):
    """100, less 8 for each unit of price, and 30 more in a promotion."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"item_id": f"shop {seed}", "timestamp": pd.date_range(start, periods=days)})
    frame["price"], frame["deal"] = (
        random.uniform(1, 5, days),
        random.choice(["no", "yes"], days, p=[0.8, 0.2]),
    )
    frame["noise"] = random.normal(size=days)
    return frame.assign(target=100 - 8 * frame.price + 30 * (frame.deal == "yes") + random.normal(size=days))


WHOLE = sales()
PAST, TRUTH = WHOLE[:-HORIZON], WHOLE.target[-HORIZON:].to_numpy()
FUTURE = WHOLE[-HORIZON:].drop(columns="target")


def predict(model=None, past=PAST, future=FUTURE, **options):
    forecaster = model if isinstance(model, Forecaster) else Forecaster(model or Level())
    return forecaster.predict_df(past, future, prediction_length=HORIZON, **options).predictions.to_numpy()


@pytest.mark.parametrize("name", ["bundled", "ets", "own"])
def test_known_covariates_reach_a_model_that_cannot_read_them(name):
    model = Level() if name == "own" else Forecaster.from_pretrained(name)
    assert np.abs(predict(model) - TRUTH).mean() < 2
    alone = predict(model, use_covariates=False)
    assert np.abs(alone - TRUTH).mean() > 6
    bare = predict(model, PAST[["item_id", "timestamp", "target"]], None, use_covariates=False)
    np.testing.assert_array_equal(alone, bare)


def test_arrays_take_covariates_whose_future_may_be_unknown():
    covariates = np.stack([WHOLE.price, WHOLE.deal == "yes", WHOLE.noise])[None]
    covariates[0, 2, -HORIZON:] = np.nan
    point = Forecaster(Level()).predict(PAST.target.to_numpy(), HORIZON, covariates=covariates)
    assert np.abs(point - TRUTH).mean() < 2
    with pytest.raises(TimeloomError, match=r"time \+ 14.*300 steps, and not 1 and 286"):
        Forecaster(Level()).predict(PAST.target.to_numpy(), HORIZON, covariates=covariates[..., :-HORIZON])


def test_the_naive_baselines_stay_plain():
    with pytest.warns(TimeloomWarning, match='ignores "price", "deal", "noise", "holidays"'):
        point = predict(Forecaster.from_pretrained("naive"), holidays="US", use_covariates=True)
    np.testing.assert_array_equal(point, PAST.target.iloc[-1])


def test_a_version_1_checkpoint_takes_known_covariates_and_names_the_others():
    model = small_time_tracker(calendar_effects=False)
    with pytest.warns(TimeloomWarning, match='ignores "noise".*use_covariates=True'):
        assert np.abs(predict(model, future=FUTURE.drop(columns="noise")) - TRUTH).mean() < 3


def test_an_explanation_adds_up_and_finds_each_effect(caplog):
    caplog.set_level(logging.INFO)
    parts = Forecaster(Level()).explain_df(PAST, FUTURE, prediction_length=HORIZON, bounds=(None, 95))
    assert list(parts)[2:] == ["target_name", "predictions", "baseline", "price", "deal", "noise"]
    np.testing.assert_array_equal(parts.predictions, predict(bounds=(None, 95)))
    np.testing.assert_allclose(parts.loc[:, "baseline":].sum(axis=1), parts.predictions)
    assert np.polyfit(FUTURE.price, parts.price, 1)[0] == pytest.approx(-8, abs=0.8)
    assert np.ptp(parts.deal) == pytest.approx(30, abs=4) and parts.noise.abs().max() < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "XX"}, "not a country code"),
        ({"holidays": "days.csv"}, "neither a file nor a code"),
        ({"holidays": 5}, "holidays cannot be 5"),
        ({"holidays": pd.DataFrame({"name": ["fair"]})}, "no column of dates"),
        ({"holidays": ["01/02/2023", "03/04/2023"]}, "Write them as 2024-12-25"),
        ({"holidays": "US", "use_covariates": False}, "contradict"),
        ({"holidays": "US", "past": PAST.assign(timestamp=PAST.index), "future": None}, "no dates"),
        ({"bounds": "positive"}, "bounds must be"),
        ({"bounds": 0}, "bounds must be"),
        ({"bounds": (5, 1)}, "lower bound must be below"),
        ({"use_covariates": "no"}, "must be True, False or None"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(TimeloomError, match=message):
        predict(**options)


def test_stray_columns_do_no_harm_and_are_named_once():
    steps = np.arange(len(WHOLE))
    whole = WHOLE.assign(
        constant=1.0,
        receipt=[f"r{step * 7919 % 1000}" for step in steps],
        remark=[f"free text, number {step}!" for step in steps],
        colour=np.where(steps < 290, np.where(steps % 5, "red", "blue"), "green"),
        patchy=WHOLE.noise.mask(steps % 3 == 0).mask(steps > 285, 0.0),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        point = predict(past=whole[:-HORIZON], future=whole[-HORIZON:].drop(columns="target"))
    assert np.abs(point - TRUTH).mean() < 2.5
    said = " ".join(str(warning.message) for warning in caught)
    assert [said.count(f'"{name}"') for name in ("constant", "receipt", "remark", "colour", "price")] == [
        1,
        1,
        1,
        1,
        0,
    ]


def test_too_many_known_covariates_are_refused_and_past_ones_are_not():
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(60, MAX_COVARIATES + 1))).add_prefix("x")
    whole = pd.concat([WHOLE[["item_id", "timestamp", "target"]][:60], extra], axis=1)
    with pytest.raises(TimeloomError, match=f"the limit is {MAX_COVARIATES}"):
        predict(past=whole[:-HORIZON], future=whole[-HORIZON:].drop(columns="target"))
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(predict(past=whole[:-HORIZON], future=None)).all()


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.lists(st.floats(-3, 50), min_size=3, max_size=20), min_size=1, max_size=4))
def test_only_a_series_that_was_never_negative_is_kept_from_it(rows):
    forecaster = Forecaster.from_pretrained("naive", context_length=2)
    free, kept = (forecaster.predict_quantiles(rows, 9, bounds=bounds) for bounds in (None, "auto"))
    for row, wanted, found in zip(rows, free, kept, strict=True):
        np.testing.assert_array_equal(found, wanted if min(row) < 0 else wanted.clip(0))
    np.testing.assert_array_equal(forecaster.predict_quantiles(rows, 9, bounds=(1, 7)), free.clip(1, 7))


def test_the_intervals_of_ets_do_not_explode_on_spikes():
    from statsforecast.models import AutoETS

    random = np.random.default_rng(1)
    spikes = np.convolve(3000 * (random.random(200) < 0.015), 0.6 ** np.arange(20))[:200]
    views = np.round((10 + spikes) * random.lognormal(0, 0.2, 200))
    theirs = AutoETS(season_length=7).forecast(views, 28, level=[80])
    forecaster = Forecaster.from_pretrained("ets", season=7)
    point, quantiles = forecaster.forecast(views, 28)
    assert quantiles.max() < views.max() and theirs["hi-80"].max() > 5 * views.max()
    np.testing.assert_array_equal(point, forecaster.predict(views, 28))


@pytest.mark.parametrize("column", ["target", "visits", "other"])
def test_no_true_future_value_changes_a_forecast(column):
    """Three shops share evidence, and the last goes on later than the others."""
    shops = pd.concat([sales(200 + 20 * (seed == 2), seed) for seed in range(3)], ignore_index=True)
    shops = shops.assign(visits=shops.target.shift(-3).fillna(80), other=shops.target.shift(-5).fillna(80))

    class Spy(Level):
        def predict(self, context, prediction_length):
            shown.extend(context[:, 0, -20:].tolist())
            return super().predict(context, prediction_length)

    def backtest(frame):
        series = read_series(frame, target=["target", "other"])
        [score] = evaluate(series, Spy(), 10, split="180,0,10", known=["price", "deal"], holidays="US")
        return [example.point for example in score.detail.examples]

    def forecast(frame):
        past = frame[(frame.timestamp < origin) | (frame.item_id == "shop 2")]
        future = frame[frame.timestamp >= origin][["item_id", "timestamp", "price"]]
        later = pd.date_range(frame.timestamp.max(), periods=HORIZON + 1)[1:]
        future = pd.concat([future, pd.DataFrame({"item_id": "shop 2", "timestamp": later, "price": 3.0})])
        with warnings.catch_warnings(action="ignore"):
            return predict(None, past, future, target=["target", "other"])[: 4 * HORIZON]

    origin, shown = pd.Timestamp("2023-01-01") + pd.Timedelta(days=180), []
    spoiled = shops.assign(**{column: shops[column].mask(shops.timestamp >= origin, -1e4)})
    np.testing.assert_array_equal(backtest(shops), backtest(spoiled))
    assert shown[: len(shown) // 2] == shown[len(shown) // 2 :]
    np.testing.assert_allclose(forecast(shops), forecast(spoiled), rtol=1e-6)
    cheaper = shops.assign(price=shops.price.mask(shops.timestamp >= origin, 1.0))
    assert not np.allclose(backtest(shops), backtest(cheaper))


def test_a_backtest_forecasts_as_a_user_would():
    [score] = evaluate(
        read_series(WHOLE, target="target"), Level(), HORIZON, windows=1, known=["price", "deal"]
    )
    np.testing.assert_allclose(score.detail.examples[0].point, predict(future=FUTURE.drop(columns="noise")))


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST.to_csv("past.csv", index=False)
    FUTURE.to_csv("next.csv", index=False)
    common = "past.csv --target target --horizon 14 --model theta"
    outputs = "--explain parts.csv --plot a.svg --output a.csv"
    main(f"forecast {common} --future next.csv --holidays US --bounds ,90 {outputs}".split())
    parts = pd.read_csv("parts.csv")
    assert np.abs(pd.read_csv("a.csv").predictions - TRUTH.clip(max=90)).mean() < 2
    assert list(parts)[-2:] == ["noise", "holidays"] and parts.predictions.max() == 90
    assert "What each added" in (tmp_path / "a.svg").read_text()
    scores = []
    for flags in ("--known price --known deal", "--known price --no-covariates"):
        main(f"evaluate {common} --windows 1 {flags} --json scores.json".split())
        scores.append(json.loads((tmp_path / "scores.json").read_text())[0]["mase"])
    assert scores[0] < scores[1] / 4
