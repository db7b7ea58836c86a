import json
import re
import shutil
from functools import partial
from html import unescape

import numpy as np
import pandas as pd
import pytest

from adapt.search import digest_weights
from fuse import load_fused
from fuse.auto import auto, candidates
from fuse.auto.search import OutOfTime
from launch.cli import main
from tests.support.adapting import shop
from tests.support.browser import MARKUP, needs_chromium, rendered
from tests.support.forecasting import seasonal_series
from timeloom import Forecaster, TimeloomError, TimeloomWarning, read_series

AMPLE = 3600  # Seconds. No test here depends on how fast the machine is.


@pytest.fixture(scope="module", autouse=True)
def few_steps_and_windows():
    shared = candidates._shared_settings
    quick = {"training.steps": 2, "data.batch_size": 2, "data.validation_windows": 32}
    scratch = candidates.train_from_scratch
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "_shared_settings", lambda *given: shared(*given) | quick)
        patch.setattr(
            candidates,
            "train_from_scratch",
            lambda *given, overrides, **named: scratch(*given, overrides=overrides | quick, **named),
        )
        patch.setattr("fuse.auto.candidates.LEAST_POINTS_FROM_SCRATCH", 2000)
        patch.setattr("fuse.auto.plan.MOST_WINDOWS", 16)
        patch.setattr("fuse.auto.candidates.MOST_FORECASTS", 32)
        yield


@pytest.fixture(scope="module")
def echo(tmp_path_factory):
    """A file whose second column repeats the first a horizon later, and the output of a run on it."""
    folder, noise = tmp_path_factory.mktemp("auto"), np.random.default_rng(0).normal(size=1404)
    days = pd.date_range("2020-01-01", periods=1400, name="day")
    pd.DataFrame({"=1+1": noise[4:], MARKUP: noise[:-4]}, days).to_csv(folder / "<b>echo.csv")
    command = f"auto {folder}/<b>echo.csv --horizon 4 --output {folder}/run --time-limit {AMPLE}".split()
    main(command)
    return folder / "<b>echo.csv", folder / "run", command


def test_it_finds_the_lead_and_the_saved_model_gives_the_forecast(echo):
    file, output, _ = echo
    metrics = json.loads((output / "metrics.json").read_text())
    scores = {score["model"]: score["mase"] for score in metrics["scores"]}
    assert {"bundled", "seasonal-naive", "linear", "gateformer", "fused", "tuned"} <= {*scores}
    assert scores[metrics["winner"]] < 0.5 * scores["seasonal-naive"]
    losses = {each["model"]: each["quantile_loss"] for each in metrics["tried"]}
    assert losses[metrics["winner"]] <= losses["bundled"] < scores["bundled"]

    written = pd.read_csv(output / "forecast.csv")
    np.testing.assert_allclose(written["predictions"][4:], pd.read_csv(file)["=1+1"][-4:], atol=0.5)
    again = Forecaster.from_pretrained(output / "model").predict_series(read_series(file), 4)
    np.testing.assert_allclose(written.iloc[:, 2:-1], again.iloc[:, 2:], rtol=1e-4, atol=1e-5)
    assert written["target_name"][0] == "'=1+1"


@needs_chromium
def test_the_report_is_whole_and_names_stay_text_in_a_browser(echo, tmp_path):
    document = rendered(echo[1] / "report.html", tmp_path)
    assert "<script" not in document and "<b>" not in document
    assert "<h1>Forecast of <b>echo.csv</h1>" in unescape(document) and MARKUP in unescape(document)
    headings = " ".join(re.findall(r"<h2>(.*?)</h2>", document)).lower()
    for word in ("next 4 steps", "leaderboard", "coverage", "columns relate", "weights", "assumed"):
        assert word in headings
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)"', document)} == {"data:"}


def test_a_second_run_does_not_train_a_saved_model_again(echo, tmp_path, monkeypatch):
    def trained_score(output):
        scores = json.loads((output / "metrics.json").read_text())["scores"]
        return next(score["mase"] for score in scores if score["model"] == "gateformer")

    _, output, command = echo
    shutil.copytree(output, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(candidates, "_from_scratch", lambda *_: pytest.fail("finished work was repeated"))
    for slow in ("folder.write_report", "running.enter_untrained", "running.enter_tuned"):
        monkeypatch.setattr(f"fuse.auto.{slow}", lambda *_: None)
    main([*command, f"--output={tmp_path}"])
    assert trained_score(tmp_path) == pytest.approx(trained_score(output))


def test_it_does_not_overwrite_its_input(echo, capsys):
    with pytest.raises(SystemExit):
        main(["auto", str(echo[1] / "forecast.csv"), "--horizon=2", f"--output={echo[1]}"])
    assert "would overwrite the input" in capsys.readouterr().err


def test_covariates_known_in_advance_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr("fuse.auto.plan.LEAST_TRAINING_POINTS", 100)
    frame = shop()
    series = read_series(frame[:-8], target="sales", future=frame[-8:][["day", "price", "weather"]])
    result = auto(series, 8, tmp_path, time_limit=AMPLE)
    scores = {score.model: score.mase for score in result.scores}
    assert scores[result.winner] < 0.3 * result.without_effects.mase
    np.testing.assert_allclose(result.forecast["predictions"], frame["sales"][-8:], atol=2)
    with pytest.raises(TimeloomError, match='next 9 values of "price", "weather"'):
        auto(series, 9, tmp_path)


def test_a_file_too_small_to_train_on_still_gets_its_covariates(tmp_path, monkeypatch):
    frame = shop(300).assign(phase_of_moon=np.random.default_rng(1).random(300), country="DE")
    series = read_series(frame[:-8], target="sales", future=frame[-8:].drop(columns=["sales", "visits"]))
    with pytest.warns(TimeloomWarning, match='"country" never changes') as said:
        result = auto(series, 8, tmp_path, time_limit=AMPLE, bounds=(None, 1e3))
    assert len(said) == 1
    assert result.scores[0].mase < 0.8 * result.without_effects.mase
    assert {"phase_of_moon", "country"} <= set(
        result.explanation.useless
    ) and "price" not in result.explanation.useless
    assert re.search("of no use: [^<]*phase_of_moon", (tmp_path / "report.html").read_text(encoding="utf-8"))
    again = Forecaster.from_pretrained(tmp_path / "model").predict_series(series, 8)
    pd.testing.assert_frame_equal(result.forecast.drop(columns="mean"), again, rtol=1e-4)


def test_it_writes_means_that_add_up_and_its_report_opens_with_their_total(tmp_path):
    sold = np.random.default_rng(0).poisson(0.3, (12, 60))
    months = pd.date_range("2020-01-01", periods=60, freq="MS", name="month")
    frame = pd.DataFrame(sold.T, months).melt(var_name="part", value_name="sold", ignore_index=False)
    auto(read_series(frame.reset_index(), id_column="part"), 6, tmp_path, time_limit=AMPLE)
    written = pd.read_csv(tmp_path / "forecast.csv")
    assert written["predictions"].equals(written["0.5"]) and written["predictions"].sum() < 8
    assert written["mean"].sum() == pytest.approx(0.3 * 12 * 6, rel=0.3)
    opening = re.search("</h1><p>(.*?)</p>", (tmp_path / "report.html").read_text(encoding="utf-8"))[1]
    total = re.match(r"The total of sold is forecast at ([\d.]+) .* off by [\d.]+%", opening)[1]
    assert float(total) == pytest.approx(written["mean"].sum(), rel=0.02)


def test_a_users_model_may_win_and_is_kept_by_its_name(tmp_path):
    frame = pd.DataFrame({"sold": np.arange(120.0) ** 2})

    class Squares:
        def predict(self, context, prediction_length):
            return (np.sqrt(context[..., -1:]) + 1 + np.arange(prediction_length)) ** 2

    result = auto(frame, 4, tmp_path, time_limit=AMPLE, models={"mine": Squares()}, use_covariates=False)
    assert result.winner == "mine"
    np.testing.assert_allclose(result.forecast.predictions, np.arange(120, 124) ** 2, rtol=1e-5)
    again = load_fused(tmp_path / "model", {"mine": Squares()}).predict(frame.sold.to_numpy(), 4)
    np.testing.assert_allclose(again[0, 0], result.forecast.predictions, rtol=1e-5)
    with pytest.raises(TimeloomError, match="horizon: 4 -> 5"):
        auto(frame, 5, tmp_path)


def wins(name):
    return lambda default, rivals, slow: (next(entry for entry in rivals if entry.name == name), "Kept.")


@pytest.mark.parametrize("share", [1, 0.25])
def test_the_winner_is_trained_again_on_the_latest_rows_and_counts_for_its_share(
    share, tmp_path, monkeypatch
):
    monkeypatch.setattr("fuse.auto.running.choose", wins("linear"))
    monkeypatch.setattr("fuse.auto.running.earned_share", lambda *_: share)
    for slow in ("folder.write_report", "running.enter_trained", "running.enter_tuned"):
        monkeypatch.setattr(f"fuse.auto.{slow}", lambda *_: None)
    values = seasonal_series(3000, noise=1)
    result = auto(pd.DataFrame({"sold": values}), 4, tmp_path, time_limit=AMPLE)
    assert "up to the latest row" in result.verdict
    linear = Forecaster.fit_linear(values, 4).predict_quantiles(values, 4, [0.5])[0, 0, :, 0]
    series = read_series(pd.DataFrame({"sold": values}))
    expected = share * linear + (1 - share) * Forecaster.from_pretrained().predict_series(series, 4)["0.5"]
    np.testing.assert_allclose(result.forecast.predictions, expected, rtol=1e-4)
    again = Forecaster.from_pretrained(tmp_path / "model").predict_series(series, 4)
    np.testing.assert_allclose(again["0.5"], expected, rtol=1e-4)


def test_a_gate_is_not_tuned_to_a_handful_of_horizons(tmp_path):
    result = auto(pd.DataFrame({"sold": seasonal_series(96)}), 6, tmp_path, time_limit=AMPLE)
    assert "too few values to tune on" in {entry.name: entry.note for entry in result.entries}["tuned"]


def test_what_is_kept_has_learned_from_the_backtest_s_rows_and_its_score_has_not(tmp_path, monkeypatch):
    def run(values, name):
        result = auto(pd.DataFrame({"sold": values}), 4, tmp_path / name, time_limit=AMPLE)
        assert result.winner == "tuned" and "up to the latest row" in result.verdict
        scored = next(entry.candidate.forecaster.method for entry in result.entries if entry.name == "tuned")
        fusors = scored, load_fused(tmp_path / name / "model").method
        return [
            (each.gates[0].weights["bias"], digest_weights(each.members["finetuned"].method.model))
            for each in fusors
        ]

    monkeypatch.setattr("fuse.auto.folder.write_report", lambda *_: None)
    monkeypatch.setattr("fuse.auto.running.choose", wins("tuned"))
    monkeypatch.setattr("fuse.auto.running.earned_share", lambda *_: 0.5)
    monkeypatch.setattr("fuse.auto.candidates.LEAST_POINTS_FROM_SCRATCH", 10**9)
    values = seasonal_series(3000, noise=1)
    (scored, kept), (other_scored, other_kept) = (
        run(values + shift * (np.arange(3000) >= 2700) * np.cos(np.arange(3000)), str(shift))
        for shift in (0, 3)
    )
    np.testing.assert_equal(scored, other_scored)
    assert (kept[0] != other_kept[0]).any() and kept[1] != other_kept[1]


def test_a_model_that_runs_out_of_time_is_named_and_the_rest_go_on(tmp_path, monkeypatch):
    def late(*_, **__):
        raise OutOfTime

    monkeypatch.setattr("fuse.auto.candidates.fit_gate", late)
    result = auto(pd.DataFrame({"sold": seasonal_series(700)}), 6, tmp_path, time_limit=AMPLE)
    notes = {entry.name: entry.note for entry in result.entries}
    assert notes["tuned"] == "Out of time." and "too few values" in notes["finetuned"]
    assert "Out of time." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_with_no_time_or_too_little_data_it_gives_the_bundled_forecast_and_says_so(tmp_path):
    frame = pd.DataFrame({"sold": seasonal_series(96)})
    with pytest.warns(TimeloomWarning, match="pass --time-limit"):
        hurried = auto(frame, 6, tmp_path / "hurried", time_limit=1e-6)
    assert "no backtest" in hurried.verdict
    bundled = partial(Forecaster.from_pretrained().predict_series, read_series(frame), 6)
    assert hurried.forecast.equals(bundled().assign(mean=bundled(point="mean").predictions))
    assert "too short to backtest" in auto(frame[:8], 6, tmp_path / "short").verdict


@pytest.mark.parametrize(
    ("horizon", "limit", "message"), [(0, 60, "horizon"), (4, 0, "--time-limit"), (4, np.nan, "--time-limit")]
)
def test_a_bad_request_is_explained(horizon, limit, message, tmp_path):
    with pytest.raises(TimeloomError, match=message):
        auto(pd.DataFrame({"sold": seasonal_series(96)}), horizon, tmp_path, time_limit=limit)
