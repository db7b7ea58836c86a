"""The fusors that ship, training one across a corpus, and tuning one to a file."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from scipy import stats

from benchmarks.validation_suite import HELD_OUT
from fuse import examples, fuse, load_fused
from fuse.corpus import draw_windows
from fuse.members import make_member
from fuse.recipe import CorpusRecipe, CorpusSettings
from fuse.step_gate import further_gate
from launch.cli import main
from tests.support.forecasting import promoted_shops, seasonal_series, small_time_tracker
from tests.support.time_tracker import small_model
from tests.support.training import finish, free_port, start
from timeloom import Forecaster, TimeloomError, evaluate
from timeloom.forecasters.folders import FUSORS
from timeloom.forecasters.fusion.assembly import as_model
from timeloom.forecasters.fusion.features import TRAITS
from timeloom.forecasters.fusion.gate import StepGate
from timeloom.forecasters.fusion.method import StepFusor
from timeloom.forecasters.loading import load_method, load_model
from timeloom.forecasters.quantiles import DECILES
from timeloom.recipes import load_recipe
from timeloom.series.packed import Item, write_items
from timeloom.series.panel import Panel

PAST = seasonal_series(3, 1, 150)
LEVELS = (0.01, 0.05, *DECILES, 0.95, 0.99)


def test_fused_forecasts_a_file_without_torch(tmp_path):
    pd.DataFrame({"y": PAST[0, 0, :138]}).to_csv(tmp_path / "a.csv", index=False)
    Forecaster.from_pretrained()
    script = "import sys; sys.modules['torch'] = None; from launch.cli import main; main(sys.argv[1:])"
    flags = f"forecast {tmp_path}/a.csv --model fused --horizon 12 --output {tmp_path}/b.csv"
    subprocess.run([sys.executable, "-c", script, *flags.split()], check=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv").predictions, PAST[0, 0, 138:], atol=0.4)


def test_fused_takes_covariates_and_explains_them():
    past, future = promoted_shops(3, ahead=14)
    parts = Forecaster.from_pretrained("fused").explain_df(past, future, prediction_length=14)
    is_on = future.deal == "yes"
    assert parts.deal[is_on].mean() - parts.deal[~is_on].mean() == pytest.approx(30, abs=5)
    np.testing.assert_allclose(parts.baseline + parts.deal, parts.predictions)


@pytest.mark.filterwarnings("ignore::timeloom.TimeloomWarning")
def test_fused_takes_odd_series():
    odd = [
        [5.0],
        [3.0] * 40,
        [0.0] * 60,
        [np.nan] * 9,
        [1e12 + n for n in range(30)],
        [1, np.nan, -2, np.inf] * 20,
    ]
    point, quantiles = Forecaster.from_pretrained("fused").forecast(odd, 5)
    assert np.isnan(point[3]).all() and np.isfinite(np.delete(quantiles, 3, 0)).all()
    np.testing.assert_allclose(point[:3, 0].T, [[5, 3, 0]] * 5, atol=1e-3)


def test_fused_large_says_what_it_lacks(monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(TimeloomError, match=r"needs amazon/chronos-2.*Check the network"):
        Forecaster.from_pretrained("fused-large")
    monkeypatch.setattr("timeloom.forecasters.fusion.folder.find_spec", lambda name: None)
    with pytest.raises(TimeloomError, match="pip install chronos-forecasting"):
        Forecaster.from_pretrained("fused-large")


def test_a_damaged_fusor_is_refused(tmp_path):
    shutil.copytree(FUSORS["fused"], tmp_path, dirs_exist_ok=True)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(TimeloomError, match="is damaged"):
        Forecaster.from_pretrained(tmp_path)


def test_a_base_model_may_read_the_other_variates():
    base, past = make_member(small_model(mixed_layers=1)), seasonal_series(2, 3, 96)
    model = as_model(StepFusor({"plain": base}, load_method("fused").gates))
    assert base.method.mixes_variates
    expected = model.forecast(torch.from_numpy(past), 6, season=12).quantiles
    quantiles = Forecaster(model).predict_quantiles(past, 6, season=12, use_covariates=False)
    np.testing.assert_allclose(quantiles, expected, atol=1e-3)


def test_a_fusor_keeps_its_model_s_mean_and_tails_and_lets_it_read_covariates():
    network = small_model(head="steps", head_edition=2, group_layers=1, quantile_levels=LEVELS)
    fusor = Forecaster(StepFusor({"plain": make_member(network)}, [StepGate.zeros(())]))
    past, future = promoted_shops(2, ahead=7)
    asked = {"prediction_length": 7, "quantile_levels": [0.01, 0.25, 0.5, 0.99], "point": "mean"}
    asked["use_covariates"] = True
    expected = Forecaster(network).predict_df(past, future, **asked)
    pd.testing.assert_frame_equal(fusor.predict_df(past, future, **asked), expected, rtol=0.02)


def test_a_gate_follows_the_member_that_was_right_a_horizon_ago(tmp_path):
    gate = StepGate.zeros(["seasonal-naive"], reads_errors=True)
    gate.weights["gain"][:], gate.weights["linear"][len(TRAITS) + 1, 1] = 1, -5
    fusor = StepFusor({"plain": make_member(small_time_tracker())}, [gate])
    past = np.tile(PAST[:2, :, :12], 8)
    past[1, 0, -24:-12] += 100  # What it repeated then was wrong, and what it would repeat now is right.
    point = Forecaster(fusor).predict(past, 12, season=12)
    np.testing.assert_allclose(point[0], past[0, :, :12], atol=0.01)
    assert np.abs(point[1] - past[1, :, :12]).mean() > 1
    as_model(fusor).save_pretrained(tmp_path)
    saved = load_model(tmp_path).forecast(torch.from_numpy(past), 12, season=12)
    np.testing.assert_allclose(saved.point, point, rtol=1e-3)

    windows = examples.ScoredWindows(replace(Panel.of(past), season=12, bounds="auto"), past[..., :12])
    learned = examples.collect_examples(None, windows, fusor)  # The first series has no scale.
    shown = fusor._backtest(windows.panel, windows.request, fusor.context_length)
    np.testing.assert_allclose(learned.traits[:, 0, len(TRAITS) :], shown[1:, 0], atol=0.05)


def test_the_shipped_gates_learn_from_no_set_that_pretraining_leaves_out_for_the_benchmarks():
    for name in FUSORS:
        data = load_recipe(CorpusRecipe, name, "fusors").data
        assert {*data.validation, *data.new} == set(HELD_OUT)
        read = json.loads((FUSORS[name] / "metrics.json").read_text())
        assert {"m4_yearly", "nn5", "us_births"} <= set(data.leave_out)
        assert not {*read["forecasts"], *read["validation_sets"]} & set(data.leave_out)


def test_a_fusor_loads_as_a_model_and_saves_again(tmp_path):
    model = load_model("fused")
    model.save_pretrained(tmp_path)
    expected = Forecaster.from_pretrained(tmp_path).predict(PAST, 6)
    np.testing.assert_allclose(model.forecast(torch.from_numpy(PAST), 6).point, expected, rtol=1e-6)


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """Seasonal sets, on which a model with random weights is far behind the classical members."""
    root, none = tmp_path_factory.mktemp("corpus"), np.empty((0, 200))
    for seed, name in enumerate("abc"):
        rows = seasonal_series(6, 1, 200, seed=seed)
        items = [
            Item(str(n), pd.Timestamp("2000-01-01"), "MS", row, ("y",), none, (), none, ())
            for n, row in enumerate(rows)
        ]
        write_items(path := root / "sets" / f"{name}.parquet", items)
        pq.write_table(pq.read_table(path).append_column("first_unseen", pa.array([150] * 6)), path)
    small_time_tracker().save_pretrained(root / "model")
    data = {"validation": ["c"], "draws": 2, "validation_draws": 1, "most_forecasts": 12}
    training = {"steps": 60, "learning_rate": 0.1, "progress": False}
    recipe = {"model": str(root / "model"), "members": ["negated", "ets"], "data": data, "training": training}
    (root / "recipe.yaml").write_text(json.dumps(recipe))
    return root


def test_no_window_is_drawn_from_what_the_model_saw(corpus):
    drawn = list(draw_windows(corpus / "sets/a.parquet", CorpusSettings(), 6, 0))
    for windows in drawn:
        firsts = [windows.panel.local_stamps(item, 1)[-1] for item in range(len(windows.panel))]
        assert min(firsts) >= np.datetime64("2012-07-01")
    assert len({each.truth.shape[-1] for each in drawn}) > 1


def test_a_gate_learns_across_sets_resumes_and_two_ranks_match_one(corpus, monkeypatch):
    [result] = fuse(corpus / "sets", output=corpus / "one", recipe=corpus / "recipe.yaml").comparisons
    assert list(result.scores) == ["c"] and result.means["fusor"] < 1.3 * result.means["ets"] < 0.5
    expected = Forecaster.from_pretrained(corpus / "one").predict(PAST, 6, season=12)

    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={free_port()}"]
    finish(
        start(
            *launcher,
            "fuse/run.py",
            corpus / "sets",
            f"--config={corpus}/recipe.yaml",
            f"--output={corpus}/two",
        )
    )
    np.testing.assert_allclose(
        Forecaster.from_pretrained(corpus / "two").predict(PAST, 6, season=12), expected, atol=0.02
    )

    monkeypatch.setattr(
        examples, "forecast_built_in", lambda *_, **__: pytest.fail("a stored forecast was made again")
    )
    main(["fuse", str(corpus / "sets"), f"--config={corpus}/recipe.yaml", f"--output={corpus}/one"])


class Knowing:
    """Knows the next values of one noisy series."""

    values = 10 + np.random.default_rng(0).normal(size=600)

    def predict(self, context, prediction_length):
        lasts = [np.abs(self.values - row[0, -1]).argmin() for row in context]
        return np.array(
            [np.pad(self.values, (0, 9))[None, last + 1 : last + 1 + prediction_length] for last in lasts]
        )


def test_tuning_adds_a_users_member_and_does_not_learn_from_the_test_part(tmp_path):
    frame, options = (
        pd.DataFrame({"y": Knowing.values}),
        {"horizon": 4, "fusor": "fused", "overrides": {"data.stride": 2}},
    )
    result = fuse(frame, {"mine": Knowing()}, output=tmp_path, **options)
    [tuned] = result.comparisons
    assert tuned.shares["mine"] > 0.8 and "Mean weights: mine" in str(tuned)
    [score] = evaluate(frame, load_fused(tmp_path, {"mine": Knowing()}), 4, split="0.7,0.1,0.2", stride=8)
    assert score.mse < 0.1
    with pytest.raises(TimeloomError, match="cannot hold the members mine"):
        Forecaster.from_pretrained(tmp_path)

    other = fuse(
        frame.mask(frame.index.to_numpy()[:, None] >= 480, 3.0), {"mine": Knowing()}, **options
    ).model
    for ours, theirs in zip(result.model.gates, other.gates, strict=True):
        np.testing.assert_array_equal(ours["bias"].detach(), theirs["bias"].detach())


def test_one_calm_period_narrows_only_the_interval_of_a_member_that_has_none():
    """Both forecasts are right to expect a deviation of 1, and this period happens to have one of 0.5."""
    deciles = np.broadcast_to(stats.norm.ppf(DECILES), (400, 16, 1, 9))
    truth, traits = np.random.default_rng(0).normal(0, 0.5, (400, 16)), np.zeros((400, 16, len(TRAITS)))
    calm = examples.Examples(deciles, deciles, traits, np.ones((400, 1)), truth, np.arange(400))

    def deviation(member):
        gates = [StepGate.zeros(())]
        gates.append(further_gate({"mine": make_member(member)}, gates, [calm]))
        return np.ptp(calm.through(gates)[0], -1).mean() / np.ptp(deciles)

    assert 0.85 < deviation("bundled") < 1
    assert deviation(Knowing()) == pytest.approx(0.5, abs=0.05)


def test_a_folder_belongs_to_one_horizon(tmp_path):
    frame = pd.DataFrame({"y": PAST[0, 0]})
    fuse(frame, ["naive"], horizon=4, fusor="fused", output=tmp_path)
    with pytest.raises(TimeloomError, match=r"horizon.0: 4 -> 5"):
        fuse(frame, ["naive", "linear"], horizon=5, output=tmp_path)
