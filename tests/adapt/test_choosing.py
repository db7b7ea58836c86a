"""Rolling periods, training up to the latest row, and what no choice may depend on."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

from adapt import inputs
from adapt.methods import METHODS
from adapt.recipe import gather_changes, load_settings
from adapt.search import Trained
from adapt.selection import ModelSelection
from adapt.validation import rolling_folds
from launch.cli import main
from modeling import AdaptedModel, ForecastConfig, ForecastModel
from modeling.base import Forecast
from tests.support.adapting import HORIZON, adapt_small, tensor_of, waves
from tests.support.time_tracker import small_model
from timeloom import TimeloomError, TimeloomWarning, evaluate, read_series
from timeloom.recipes import read_recipe
from timeloom.series import Split
from timeloom.training.windows import WindowConfig

WAVES, DATA = waves(), WindowConfig(context=16, horizon=4)


@pytest.mark.parametrize(
    ("split", "context", "expected"),
    [
        ("0.85,0.15,0", 16, [(340, 400), (280, 340), (220, 280)]),
        ("rest,50,50", 16, [(300, 350), (250, 300), (200, 250)]),
        ("200,80,0", 16, [(200, 280), (120, 200)]),
        ("0.85,0.15,0", 300, [(340, 400)]),
    ],
)
def test_periods_roll_back_as_far_as_the_file_allows(split, context, expected):
    periods = rolling_folds(read_series(WAVES), WindowConfig(context, 4), Split.parse(split), 3)
    parts = [each.split.parts(400) for each in periods]
    np.testing.assert_allclose([(p.validation.start, p.validation.stop) for p in parts], expected, atol=1)


class Off(ForecastModel):
    """Misses a series that counts its steps by an amount that depends on the period."""

    def __init__(self, misses):
        super().__init__(ForecastConfig())
        self.misses = torch.nn.Parameter(torch.tensor(misses, dtype=torch.float32))

    def forecast(self, past_values, prediction_length):
        last = past_values[..., -1:]
        period = ((399 - last) / 60.1).long().clamp(max=2)
        return Forecast(last + 1 + torch.arange(prediction_length) + self.misses[period])


def off_by(misses):
    adapted = AdaptedModel.around(small_model(quantile_levels=[]))
    adapted.network = Off(misses)
    return adapted


def judged(misses, periods=3):
    """The selection, after it has considered a change from a model that misses by 1."""
    series = read_series(pd.DataFrame({"y": np.arange(400.0)}))
    settings = load_settings({"method": "full", "data.horizon": 4, "criterion": "mse"})
    folds, change = (
        rolling_folds(series, DATA, Split(0.85, 0.15, 0), periods),
        Trained(off_by(misses), off_by([1.0] * 3)),
    )
    selection = ModelSelection(change.start, folds, settings)
    selection.consider("change", change, lambda *_: change, "")
    return selection


@pytest.mark.parametrize(
    ("misses", "wins", "periods"),
    [
        ([0.95, 1.1, 1.1], False, 3),
        ([1.01, 0.9, 0.9], True, 3),
        ([1.01, 1.01, 0.5], False, 3),
        ([0.5, 9, 9], True, 1),
    ],
    ids=["a false gain", "a real one", "one lucky period", "a clear gain"],
)
def test_a_change_is_judged_on_all_the_periods(misses, wins, periods):
    stage = judged(misses).stages[1]
    assert (stage.kept, len(stage.ratios)) == (wins, periods)


@pytest.mark.parametrize(
    ("errors", "periods", "share"),
    [
        pytest.param([0.99] * 3, 1, 0.5, id="a slight gain, seen once"),
        pytest.param([0.99] * 3, 3, 0.8, id="a slight gain, seen thrice"),
        pytest.param([0.95] * 3, 1, 0.86, id="a large gain, seen once"),
        pytest.param([0.95] * 3, 3, 1, id="a large gain, seen thrice"),
        pytest.param([0.7] * 3, 1, 1, id="a clear win"),
        pytest.param([0.85, 0.98, 1.06], 3, 0.3, id="a gain that comes and goes"),
    ],
)
def test_a_change_is_kept_as_far_as_the_evidence_bears_it_out(errors, periods, share):
    """The share is gain^2 / (gain^2 + variance), where a period's gain is in doubt by 1% or more, and a lone
    period's by 40% of it, unless it is a clear win."""
    misses = np.sqrt(errors).astype("f4")
    selection = judged(misses, periods)
    assert selection.stages[1].share == pytest.approx(share, abs=0.051)
    expected = 1 + selection.stages[1].share * (misses - 1)
    np.testing.assert_allclose(selection.model.network.misses.detach(), expected, rtol=1e-6)


def test_a_change_that_loses_once_it_is_shrunk_is_not_kept(monkeypatch):
    monkeypatch.setattr(Trained, "shrunk", lambda *_: off_by([1.02] * 3))
    selection = judged([0.995] * 3, periods=1)
    assert not selection.stages[1].kept and selection.stages[1].ratios == pytest.approx([1.02**2], abs=1e-3)
    assert selection.model.network.misses.tolist() == [1, 1, 1]


class Copying(Off):
    """Its second variate repeats the first, four steps later."""

    mixes_variates = True

    def forecast(self, past_values, prediction_length):
        copied = past_values[:, 0, -4:] * self.misses
        return Forecast(torch.stack([0 * copied, copied], 1))


@pytest.mark.parametrize(("share", "wins"), [(1.0, True), (0.8, True), (0.6, False)])
def test_a_model_that_has_learned_a_lead_need_only_tie_with_the_effects(share, wins):
    def model(network, **tied):
        adapted = AdaptedModel.around(small_model(quantile_levels=[]), **tied)
        adapted.network = network
        return adapted

    class Zero(Off):
        def forecast(self, past_values, prediction_length):
            return Forecast(torch.zeros(*past_values.shape[:2], prediction_length))

    leader = np.random.default_rng(0).normal(size=1004)
    series = read_series(pd.DataFrame({"a": leader[4:], "b": leader[:-4]}))
    settings = load_settings({"method": "graph", "data.horizon": 4, "min_gain": 0.1, "criterion": "mse"})
    selection = ModelSelection(model(Zero(0)), rolling_folds(series, DATA, Split(0.85, 0.15, 0), 1), settings)
    copying = model(Copying(share), variates=["a", "b"])
    assert selection.consider("graph", Trained(copying, copying), None, "") == wins
    assert selection.stages[1].ratios[0] > 0.9


def test_a_run_is_repeated_for_as_many_passes_as_its_best_step_took(tmp_path):
    every = {"training.steps": 40, "training.validate_every": 20, "min_gain": 0, "periods": 1}
    result = adapt_small(WAVES, "head", every, split="200,200,0", output=tmp_path)
    repeated = read_recipe(tmp_path / "trials" / "2" / "recipe.yaml", "adapt")["training"]
    windows = [rows - 32 - HORIZON + 1 for rows in (400, 200)]
    assert repeated["steps"] == round(result.trials[0].best_step * windows[0] / windows[1])


def test_a_large_model_takes_lower_rates_unless_they_are_given(monkeypatch):
    network, changes = small_model(), {"method": "lora", "data.horizon": 4}
    monkeypatch.setattr(inputs, "SMALL_MODEL", network.num_parameters() / 25)
    rates = [
        inputs.fit_sizes(load_settings(each), each, read_series(WAVES), network, 1).learning_rates
        for each in (changes, changes | {"learning_rates": [1e-3]})
    ]
    assert rates == [(6e-4,), (1e-3,)]


def test_with_no_test_part_the_latest_rows_are_trained_on_and_a_backtest_says_so():
    changed = WAVES.copy()
    changed[390:] += WAVES.std()
    # Under an epoch, so that the changed rows have no step to choose.
    one_step = {"training.steps": 30, "training.validate_every": 30, "min_gain": 0, "periods": 1}
    forecasts = {
        retrain: [
            adapt_small(
                frame, "head", one_step | {"retrain": retrain, "shrink": False}, split="0.85,0.15,0"
            ).model
            for frame in (WAVES, changed)
        ]
        for retrain in (True, False)
    }
    same = {
        key: torch.equal(*(each.forecast(tensor_of(WAVES), 8).point for each in pair))
        for key, pair in forecasts.items()
    }
    assert same == {True: False, False: True}
    with pytest.warns(TimeloomWarning, match="was trained on rows that are scored"):
        evaluate(WAVES, forecasts[True][0], HORIZON)
    assert adapt_small(WAVES, "head").model.config.trained_on is None


def test_the_default_method_chooses_by_the_pinball_loss():
    result = adapt_small(WAVES, None)
    assert (result.criterion, result.stages[1].name) == ("pinball", "lora")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_chooses_by_the_pinball_loss(method):
    assert load_settings({"method": method, "data.horizon": 4}).criterion == "pinball"


def test_the_papers_recipe_chooses_by_the_squared_error():
    assert load_settings(gather_changes("dualweaver-paper", {"data.horizon": 4})).criterion == "mse"


def test_no_method_leaves_a_spiky_series_for_its_mean():
    rng = np.random.default_rng(0)
    spiky = pd.DataFrame({"y": 20.0 * (rng.random(1000) < 0.15) + rng.normal(size=1000)})
    model = adapt_small(spiky, "full", {"training.steps": 30, "periods": 1}).model
    [score] = evaluate(spiky, model, HORIZON, split="0.7,0.1,0.2")
    best_constant = (spiky.y[800:] - spiky.y[800:].median()).abs().mean() / spiky.y[:700].std()
    assert score.mae < 1.1 * best_constant


def test_a_late_columns_unit_changes_no_score():
    late = WAVES.assign(c=(WAVES.c - 5).where(WAVES.index >= 290))
    small, large = (adapt_small(late * [1, 1, unit], "lora") for unit in (0.1, 1e5))
    assert small.helped and large.helped
    assert large.adapted.mse == pytest.approx(small.adapted.mse, rel=0.01)


@pytest.mark.parametrize(
    "second",
    [
        "adapt --method regression",
        "adapt --method lora --horizon 4",
        "fuse --model naive --model linear",
        "auto",
    ],
)
def test_a_finished_model_is_not_replaced(second, tmp_path, capsys):
    WAVES.to_csv(file := tmp_path / "waves.csv", index=False)
    adapt_small(file, "lora", {"training.steps": 2}, output=tmp_path / "out")
    weights = (tmp_path / "out/model.safetensors").read_bytes()
    command, *flags = second.split()
    with pytest.raises(SystemExit):
        main([command, str(file), "--horizon=8", f"--output={tmp_path}/out", *flags])
    assert re.search("Choose another --output|--output .* a part of the checkpoint", capsys.readouterr().err)
    assert (tmp_path / "out/model.safetensors").read_bytes() == weights


def test_a_regression_is_not_replaced_by_that_of_another_file(tmp_path):
    adapt_small(WAVES, "regression", output=tmp_path)
    with pytest.raises(TimeloomError, match="file: "):
        adapt_small(WAVES[:380], "regression", output=tmp_path)
