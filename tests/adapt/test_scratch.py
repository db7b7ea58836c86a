import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from adapt import train_from_scratch
from launch.cli import main
from modeling import TimeMosaicModel, TimeTrackerConfig, TimeTrackerModel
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


def encoder_of(kind):
    if kind == "patchtst":
        return fit(cycles(2), "patchtst", steps=1).model
    groups = {"head": "steps", "head_edition": 2, "group_layers": 1, "step_size": 8}
    return TimeTrackerModel(TimeTrackerConfig(**TIME_TRACKER | groups))


@pytest.mark.parametrize("kind", ["patchtst", "time-tracker"])
@pytest.mark.parametrize("frozen", [True, False])
def test_an_encoder_in_the_gates_starts_from_its_checkpoint_and_moves_unless_frozen(kind, frozen, tmp_path):
    encoder = encoder_of(kind)
    encoder.save_pretrained(tmp_path / "encoder")
    source = {"frozen_encoder" if frozen else "encoder": tmp_path / "encoder"}
    trained = fit(cycles(2), None, output=tmp_path / "run", **source).model
    shutil.rmtree(tmp_path / "encoder")
    stored, past = load_model(tmp_path / "run"), torch.tensor(cycles(3).items[0].values[None])
    assert stored.forecast(past, 8).point.equal(trained.forecast(past, 8).point)
    held = dict(stored.temporal.backbone.named_parameters())
    moved = max((weights - encoder.state_dict()[name]).abs().max() for name, weights in held.items())
    assert moved == 0 if frozen else 0 < moved < 0.01


def test_the_command_plugs_the_gates_around_a_new_encoder(csv, tmp_path):
    flags = ["--context=32", "--horizon=8", "--steps=2", "--set=training.trackers=[]"]
    main(
        [
            "train",
            csv,
            "--encoder=patchtst",
            "--set=model.patch_model.hidden_size=6",
            *flags,
            f"--output={tmp_path}/a",
        ]
    )
    main(["train", csv, f"--config={tmp_path}/a/recipe.yaml", f"--output={tmp_path}/b"])
    first, second = (load_model(tmp_path / run) for run in "ab")
    assert first.temporal.backbone.config.hidden_size == 6
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("height", "calendar"), [(1, ["day"]), (0, [])])
def test_the_day_is_found_beside_noisy_and_constant_variates(height, calendar):
    generator, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=960, freq="h")
    frame = pd.DataFrame(generator.normal(size=(960, 6)), hours).add_prefix("noise").assign(still=1.0)
    frame["sun"] = height * np.sin(2 * np.pi * hours.hour / 24) + 0.05 * generator.normal(size=960)
    model = fit(frame.reset_index(names="time"), "time-mosaic", steps=1).model
    assert model.config.calendar == calendar


class Narrowed(TimeMosaicModel):
    def predict_scaled(self, window, steps):
        output = super().predict_scaled(window, steps)
        return output._replace(point=output.point / 2)


def test_a_subclass_trains_as_itself_with_its_parents_defaults():
    model = fit(cycles(2), Narrowed).model
    assert type(model) is Narrowed and model.config.hidden_size == 32


def test_an_encoder_of_another_context_is_refused(tmp_path):
    encoder_of("patchtst").save_pretrained(tmp_path)
    with pytest.raises(TimeloomError, match="needs a context of 32, not 40"):
        train_from_scratch(cycles(2), context=40, horizon=8, frozen_encoder=tmp_path)


def test_an_outage_in_the_last_rows_is_not_read_as_a_plan(tmp_path):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        generator.normal(size=(300, 2)), pd.date_range("2024-01-01", periods=300), ["a", "b"]
    )
    frame.iloc[-3:, 0] = np.nan
    frame.to_csv(tmp_path / "a.csv", index_label="day")
    flags = ["--architecture=gateformer", "--target=a", "--context=32", "--set=data.horizon=8", "--steps=1"]
    main(["train", f"{tmp_path}/a.csv", *flags, "--set=training.trackers=[]", f"--output={tmp_path}/run"])
    assert yaml.safe_load((tmp_path / "run/recipe.yaml").read_text())["files"][0]["rows"] == 300


@pytest.mark.parametrize(
    ("architecture", "overrides", "message"),
    [
        ("gateformr", {}, 'Did you mean "gateformer"'),
        (None, {}, "--architecture is missing"),
        ("gateformer", {"model.hiden_size": 8}, 'Did you mean "hidden_size"'),
        ("gateformer", {"model.context_length": 64}, "follows --context"),
        ("time-mosaic", {"encoder": "patchtst"}, "Only Gateformer takes an encoder"),
        (None, {"encoder": "time-mosaic"}, "cannot serve as an encoder"),
        (None, {"frozen_encoder": "patchtst"}, "nothing to freeze"),
        (None, {"encoder": "patchtst", "frozen_encoder": "bundled"}, "not both"),
        (None, {"encoder": "patchtst", "model.patch_model.hiden_size": 8}, 'Did you mean "hidden_size"'),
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
