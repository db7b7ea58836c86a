import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from adapt import train_from_scratch
from launch.cli import main
from modeling import TimeTrackerConfig, TimeTrackerModel
from tests.support.direct import TIME_TRACKER, small_model
from timeloom import Forecaster, TimeloomError, evaluate
from timeloom.evaluation.patch_sizes import draw_patch_sizes
from timeloom.forecasters.loading import load_model
from timeloom.series import Series, SeriesSet


def cycles(variates, seed=0):
    generator = np.random.default_rng(seed)
    values = np.sin(2 * np.pi * (np.arange(300) / 8 + generator.random((variates, 1))))
    values = 1e6 + 50 * (values + 0.1 * generator.normal(size=values.shape))
    values[generator.random(values.shape) < 0.03] = np.nan
    return SeriesSet([Series(values)], tuple(f"v{index}" for index in range(variates)), season=8)


def fit(files, architecture="gateformer", steps=2, overrides=None, **arguments):
    quick = {
        "training.steps": steps,
        "training.warmup_steps": 0,
        "training.trackers": [],
        "data.batch_size": 8,
    }
    return train_from_scratch(
        files, architecture, context=32, horizon=8, overrides=quick | (overrides or {}), **arguments
    )


@pytest.fixture
def csv(tmp_path):
    frame = pd.DataFrame(cycles(2).items[0].values.T, pd.date_range("2024-01-01", periods=300), ["a", "b"])
    frame.to_csv(tmp_path / "sales.csv", index_label="day")
    return str(tmp_path / "sales.csv")


@pytest.mark.parametrize("architecture", ["gateformer", "time-mosaic", "time-tracker"])
def test_joint_training_with_gaps_forecasts_a_file_of_another_width(architecture):
    files = [cycles(1), cycles(3, seed=1)]
    result = fit(files, architecture, 60, {"training.learning_rate": 5e-3}, quantiles=True)
    [score] = evaluate(cycles(2, seed=2), result.model, 8, split="0.7,0.1,0.2")
    assert score.mse < 0.2  # The mean scores 1.
    assert score.coverage > 0.5


def test_the_test_part_changes_no_weight():
    series, altered = cycles(2), cycles(2)
    altered.items[0].values[:, 240:] *= -3
    first, second = (fit(each, "time-mosaic", steps=3).model.state_dict() for each in (series, altered))
    assert all(first[name].equal(second[name]) for name in first)


def test_training_on_noise_stops_early_and_keeps_the_best_weights():
    noise = SeriesSet([Series(np.random.default_rng(0).normal(size=(1, 100)))], ("a",))
    settings = {"training.patience": 2, "training.validate_every": 5, "training.learning_rate": 1e-2}
    result = fit(noise, steps=500, overrides=settings, split="50,50,0")
    assert result.progress.best_step == result.progress.step - 10 < 400
    [score] = evaluate(noise, result.model, 8, split="50,0,50")
    assert score.mse == pytest.approx(result.progress.best_validation_loss, rel=1e-4)


def test_a_run_resumes_on_the_same_data_and_on_no_other(tmp_path):
    first, again = (fit(cycles(2), output=tmp_path) for _ in range(2))
    assert again.progress == first.progress
    with pytest.raises(TimeloomError, match="sha256"):
        fit(cycles(2, seed=1), output=tmp_path)


def test_a_frozen_encoder_is_kept_bit_for_bit(tmp_path):
    encoder = TimeTrackerModel(TimeTrackerConfig(**TIME_TRACKER))
    encoder.save_pretrained(tmp_path / "encoder")
    fit(cycles(2), overrides={"frozen_encoder": str(tmp_path / "encoder")}, output=tmp_path / "run")
    kept = load_model(tmp_path / "run").temporal.backbone.state_dict()
    assert kept and all(weights.equal(encoder.state_dict()[name]) for name, weights in kept.items())


@pytest.mark.parametrize(
    ("architecture", "overrides", "message"),
    [
        ("gateformr", {}, 'Did you mean "gateformer"'),
        (None, {}, "--architecture is missing"),
        ("gateformer", {"model.hiden_size": 8}, 'Did you mean "hidden_size"'),
        ("gateformer", {"model.context_length": 64}, "follows --context"),
        ("gateformer", {"data.train_fraction": 5}, "train_fraction must be"),
        ("gateformer", {"data.split": ["1,0,0"] * 2}, "2 splits for 1 file"),
        ("time-mosaic", {"model.normalization": "revin", "model.revin_variates": 5}, "gives 2 of 2"),
    ],
)
def test_a_bad_setting_is_explained(architecture, overrides, message):
    with pytest.raises(TimeloomError, match=message):
        fit(cycles(2), architecture, overrides=overrides)


def test_the_command_writes_a_checkpoint_whose_recipe_repeats_the_run(csv, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("model: {hidden_size: 8}\ntraining: {steps: 50, trackers: []}\n")
    flags = ["--architecture=time-mosaic", "--context=32", "--horizon=8", "--steps=2", "--train-fraction=0.5"]
    main(["train", csv, *flags, f"--config={tmp_path}/mine.yaml", f"--output={tmp_path}/first"])
    assert "2 steps" in capsys.readouterr().out
    recipe = yaml.safe_load((tmp_path / "first" / "recipe.yaml").read_text())
    assert (recipe["model"]["hidden_size"], recipe["data"]["train_fraction"]) == (8, 0.5)

    main(["train", csv, f"--config={tmp_path}/first/recipe.yaml", f"--output={tmp_path}/second"])
    past = cycles(2).items[0].values[None]
    forecasts = [Forecaster.from_pretrained(tmp_path / run).predict(past, 20) for run in ("first", "second")]
    np.testing.assert_array_equal(*forecasts)
    main(["patches", csv, f"--model={tmp_path}/first", f"--plot={tmp_path}/patches.svg"])
    assert "<svg" in (tmp_path / "patches.svg").read_text()


def test_the_command_gives_the_rows_that_a_short_file_has_and_needs(csv, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["train", csv, "--architecture=gateformer", f"--output={tmp_path}/run"])
    error = capsys.readouterr().err
    assert "sales.csv has 300 rows" in error and "need 960" in error
    assert not (tmp_path / "run").exists()


def test_the_plot_shades_each_patch_that_the_model_cut():
    model, series = small_model("time-mosaic"), cycles(2)
    sizes = model.patch_sizes(torch.tensor(series.items[0].values[None]))[0].tolist()
    for axes, chosen in zip(draw_patch_sizes(model, series).axes, sizes, strict=True):
        assert [span.get_width() for span in axes.patches] == [s for s in chosen for _ in range(8 // s)]
