import json
import os

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from torch.testing import assert_close

from adapt import cross_variate_correlation
from adapt.inputs import load_network
from launch.cli import main
from modeling import AdaptedModel
from modeling.base import DECILES, Forecast
from tests.support.adapting import HORIZON, QUICK, adapt_small, tensor_of, waves
from tests.support.time_tracker import small_model
from tests.support.training import finish, free_port, start
from timeloom import Forecaster, TimeloomError, evaluate
from timeloom.forecasters.loading import load_model
from timeloom.recipes import dump_recipe, override

WAVES = waves()
PAST = tensor_of(WAVES)
BY_COLUMN = {"prediction_length": HORIZON, "id_column": None, "timestamp_column": None, "target": None}
BY_MSE = {"criterion": "mse"}
ONE_MIXED = {"graph.mixed_layers": 1}
# The weights of the frozen model that each method may change.
TRAINED = {
    "full": lambda name: True,
    "head": lambda name: name.startswith("head."),
    "lora": lambda name: (
        name.endswith(".weight") and not any(p in name for p in ("router", "norm", "distance"))
    ),
    "graph": lambda name: name.startswith(("layers.1.", "norm.", "head.")),
    "dualweaver": lambda name: False,
    "singleweaver": lambda name: False,
}


@torch.no_grad()  # Or torch picks its kernels by which weights are frozen, and they round differently.
def assert_same_forecast(first, second):
    gaps = first.forecast(PAST, 20).quantiles - second.forecast(PAST, 20).quantiles
    assert (gaps / PAST.std(-1)[..., None, None]).abs().max() < 1e-4


@pytest.mark.parametrize("method", TRAINED)
def test_a_method_helps_changes_only_its_own_weights_and_loads_again(method, tmp_path):
    frozen = small_model()
    changes = ONE_MIXED | {"min_gain": 0, "training.steps": 20, "shrink": False}
    result = adapt_small(WAVES, method, changes, frozen, output=tmp_path)
    assert result.helped and result.adapted.mse < result.frozen.mse
    assert result.adapted.coverage == pytest.approx(0.8, abs=0.03)  # Fitted on three periods together.
    loaded = load_model(tmp_path)
    assert_same_forecast(loaded, result.model)
    assert (loaded.forecast(PAST, 20).quantiles.diff() >= 0).all()

    after = getattr(loaded.network, "backbone", loaded.network).state_dict()
    for name, weights in small_model().state_dict().items():
        assert torch.equal(frozen.state_dict()[name], weights)
        assert TRAINED[method](name) or torch.equal(after[name], weights), name
    # The same windows, scored independently in the user's units.
    [score] = evaluate(WAVES[:320], tmp_path, HORIZON, split="280,0,40")
    assert score.mse == pytest.approx(result.adapted.mse, rel=1e-3)


def test_a_spread_is_kept_as_far_as_the_evidence_bears_it_out():
    changes = {"periods": 1, "training.steps": 20}
    whole, shrunk = (adapt_small(WAVES, "head", changes | {"shrink": each}) for each in (False, True))
    [found], [kept] = (np.log(each.model.config.spread) for each in (whole, shrunk))
    # One period, which holds five horizons.
    assert kept == pytest.approx(found**3 / (found**2 + 0.1**2 + 0.5**2 / 5)) and shrunk.stages[1].share == 1
    assert 0 < kept / found < 1


def test_when_nothing_helps_it_says_so_and_saves_the_frozen_behavior(tmp_path):
    result = adapt_small(WAVES, "full", {"learning_rates": [30.0, 1e30]}, output=tmp_path)
    assert not result.helped and "did not help" in result.summary()
    expected = small_model().forecast(PAST[:, :2, -32:], 20)
    assert_close(dict(load_model(tmp_path).forecast(PAST[:, :2], 20)), dict(expected))


def test_the_rate_is_chosen_on_the_validation_part_and_the_test_part_is_not_read():
    rates = {"learning_rates": [1e-6, 1e-2, 1e-4]}
    spoiled = WAVES.copy()
    spoiled[320:] *= -1000
    first, second = (adapt_small(frame, "head", rates) for frame in (WAVES, spoiled))
    assert first.adapted.pinball == pytest.approx(
        min(trial.validation_loss for trial in first.trials), rel=1e-3
    )
    assert torch.equal(first.model.forecast(PAST, 8).quantiles, second.model.forecast(PAST, 8).quantiles)


def test_weights_go_halfway_back_where_that_validates_better(tmp_path):
    changes = {"learning_rates": [0.3], "training.steps": 1, "training.average_decay": None, "min_gain": 0}
    changes |= BY_MSE
    result = adapt_small(WAVES, "head", changes, output=tmp_path)
    halfway, untrained = load_model(tmp_path / "trials" / "1"), small_model().state_dict()
    for name, weights in halfway.network.named_parameters():
        weights.data = (weights.data + untrained[name]) / 2
    [score] = evaluate(WAVES[:320], halfway, HORIZON, split="280,0,40")
    assert result.stages[1].figures.mse == pytest.approx(score.mse, rel=1e-3)
    assert score.mse < 0.99 * result.trials[0].validation_loss


def test_the_models_own_loss_is_the_one_that_it_was_pretrained_on():
    model, past, future = small_model(), PAST[..., :32].float(), PAST[..., 32:40].float()
    adapted = adapt_small(WAVES, "full", {"loss": "own"})
    assert adapted.helped and adapted.model.config.own_loss
    assert_close(AdaptedModel.around(model, own_loss=True)(past, future).loss, model(past, future).loss)


def test_a_networks_own_mean_is_passed_on(monkeypatch):
    model, ones = AdaptedModel.around(small_model(quantile_levels=[])), torch.ones(1, 3, 4)
    monkeypatch.setattr(model.network, "forecast", lambda *_, **__: Forecast(ones, mean=3 * ones))
    assert_close(model.forecast(PAST, 4).mean, 3 * ones)


def test_muon_reaches_the_layers_of_an_adapted_model():
    adamw, muon = (adapt_small(WAVES, "full", {"training.optimizer": name}) for name in ("adamw", "muon"))
    assert adamw.trials[0].validation_loss != pytest.approx(muon.trials[0].validation_loss, rel=1e-3)


def test_a_few_shot_run_reads_only_the_latest_rows():
    spoiled = WAVES.copy()
    spoiled[:150] *= -1000
    first, second = (adapt_small(frame, "head", {"data.train_fraction": 0.2}) for frame in (WAVES, spoiled))
    assert first.helped and first.adapted == second.adapted


def test_a_time_limit_is_shared_by_the_rates():
    changes = {"training.steps": 10**6, "training.time_limit": 1e-6, "learning_rates": [1e-3, 1e-2]}
    assert [trial.steps for trial in adapt_small(WAVES, "head", changes).trials] == [1, 1]


def test_a_first_stage_comes_before_dualweaver():
    result = adapt_small(WAVES, "dualweaver", {"first_stage": "lora", "first_stage_rates": [1e-2]})
    assert [stage.name for stage in result.stages] == ["frozen", "lora", "dualweaver", "calibrated"]


@torch.no_grad()
def lights_forecast(model, frame):
    """Its mean point, and the share of later values that lie under its 0.4 quantile."""
    windows = torch.tensor(frame[1200:].to_numpy().T).unfold(-1, 128 + HORIZON, 4).transpose(0, 1)
    past, future = windows.split([128, HORIZON], -1)
    forecast = model.forecast(past, HORIZON)
    return forecast.point[:, 0].mean(), (future < forecast.quantiles[..., 3])[:, 0].double().mean()


def test_dualweavers_quantiles_do_not_follow_its_point_away_from_where_a_series_rests():
    rng = np.random.default_rng(0)
    lights = 20.0 * (rng.random(1500) < 0.15) + rng.normal(size=1500)
    frame = pd.DataFrame({"lights": lights, "noise": rng.normal(size=1500)})
    changes = BY_MSE | {"training.steps": 30, "learning_rates": [3e-2], "dualweaver.means": False}
    model = adapt_small(frame, "dualweaver", changes, model="bundled-v2", context=128).model
    point, under = lights_forecast(model, frame)
    assert point > 2 and under == pytest.approx(0.4, abs=0.15)  # The mean is 3, and the median 0.2.
    model.config.pull = []
    assert lights_forecast(model, frame)[1] > 0.65


def test_by_squared_error_dualweaver_must_beat_the_frozen_mean():
    few = BY_MSE | {"training.steps": 1, "periods": 1, "data.validation_windows": 1}
    frozen = Forecaster(small_model(), context_length=32)
    errors = (frozen.predict(PAST[..., :280], HORIZON, point="mean") - PAST[..., 280:288].numpy())[0]
    expected = np.square(errors / WAVES[:280].std(ddof=0).to_numpy()[:, None]).mean()
    assert adapt_small(WAVES, "dualweaver", few).frozen.mse == pytest.approx(expected, rel=1e-4)


def test_columns_are_found_by_name():
    forecaster = Forecaster(adapt_small(WAVES, "graph").model)
    usual, reordered = (forecaster.predict_df(WAVES[list(order)], **BY_COLUMN) for order in ("abc", "cab"))
    assert list(reordered.target_name.unique()) == ["c", "a", "b"]
    assert usual.equals(reordered.sort_values(["target_name", "timestamp"], ignore_index=True))
    only = forecaster.predict_df(WAVES, **BY_COLUMN | {"target": "b"})
    assert only.predictions.tolist() == usual.predictions[usual.target_name == "b"].tolist()
    with pytest.raises(TimeloomError, match='no column "b"'):
        forecaster.predict_df(WAVES[["a", "c"]], **BY_COLUMN)


def chronos_bolt():
    bolt = pytest.importorskip("chronos.chronos_bolt")
    config = transformers.T5Config(d_model=16, d_ff=16, d_kv=8, num_heads=2, num_layers=1, vocab_size=2)
    config.decoder_start_token_id, config.chronos_pipeline_class = 0, "ChronosBoltPipeline"
    patches = {"input_patch_size": 8, "input_patch_stride": 8, "quantiles": list(DECILES)}
    config.chronos_config = {"context_length": 32, "prediction_length": 4, **patches}
    model = bolt.ChronosBoltModelForForecasting(config).eval()
    return model, lambda series: model(context=series).quantile_preds.mT


def timesfm():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_attention_heads": 2}
    config = transformers.TimesFmConfig(
        patch_length=8, context_length=32, horizon_length=4, num_hidden_layers=1, **sizes
    )
    model = transformers.TimesFmModelForPrediction(config).eval()
    return model, lambda series: model(past_values=list(series)).full_predictions[..., 1:]


@pytest.mark.parametrize("make", [chronos_bolt, timesfm])
def test_dualweaver_wraps_other_peoples_models(make, tmp_path):
    torch.manual_seed(0)
    theirs, quantiles_of = make()
    theirs.save_pretrained(tmp_path / "theirs")
    past = PAST[:, :1, -32:].float().requires_grad_()
    ours = load_network(tmp_path / "theirs").forecast(past, 4).quantiles[0]
    expected = quantiles_of(past[0]).sort().values
    assert_close(ours, expected, atol=1e-3, rtol=1e-3)
    assert_close(*(torch.autograd.grad(each.sum(), past) for each in (ours, expected)), atol=1e-2, rtol=1e-2)

    gappy = WAVES.mask(np.random.default_rng(0).random(WAVES.shape) < 0.05)
    result = adapt_small(gappy, "dualweaver", BY_MSE, model=theirs, output=tmp_path / "run")
    assert_same_forecast(load_model(tmp_path / "run"), result.model)
    # Random weights need not gain from adapting, so the trial is examined, whether it was kept or not.
    loaded = load_model(tmp_path / "run" / "trials" / "1")
    [score] = evaluate(gappy[:320], loaded, HORIZON, split="280,0,40")
    assert score.mse == pytest.approx(result.trials[0].validation_loss, rel=1e-3)
    assert loaded.network.fusion.project.weight.any()
    assert_close(loaded.network.backbone.inner.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def test_wrapped_chronos_reads_gaps_as_its_own_package_does(tmp_path):
    torch.manual_seed(0)
    theirs, quantiles_of = chronos_bolt()
    theirs.save_pretrained(tmp_path)
    past = PAST[:, :1, -32:].float().index_fill(-1, torch.arange(3, 20), torch.nan)
    ours = load_network(tmp_path).forecast(past, 4).quantiles[0]
    assert_close(ours, quantiles_of(past[0]).sort().values, atol=1e-3, rtol=1e-3)


def test_the_command_prints_frozen_against_adapted_and_resumes(tmp_path, capsys):
    WAVES.to_csv(tmp_path / "waves.csv", index=False)
    small_model().save_pretrained(tmp_path / "base")
    command = (
        f"adapt {tmp_path}/waves.csv --model {tmp_path}/base --horizon 8 --output {tmp_path}/run --steps 9"
    )
    main([*command.split(), "--method", "lora"])
    printed = capsys.readouterr().out
    assert [line.split()[0] for line in printed.splitlines()[1:4]] == ["frozen", "lora", "calibrated"]
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["helped"]
    main([*command.split(), "--config", str(tmp_path / "run" / "recipe.yaml")])
    again = capsys.readouterr()
    assert again.out == printed and again.err.count("Already finished") == 2
    with pytest.raises(SystemExit):
        main([*command.split(), "--method", "head"])
    assert "another recipe" in capsys.readouterr().err


WITHOUT_TIMELOOM = """
import json, sys
sys.modules.update(modeling=None, timeloom=None, peft=None, chronos=None)
import torch, transformers
model = transformers.AutoModel.from_pretrained(sys.argv[1], trust_remote_code=True)
print(model.forecast(torch.tensor(json.loads(sys.argv[2]), dtype=torch.float64), 8).quantiles.tolist())
"""


def test_two_ranks_match_one_and_the_checkpoint_needs_no_timeloom(tmp_path):
    WAVES.to_csv(tmp_path / "waves.csv", index=False)
    small_model().save_pretrained(tmp_path / "base")
    # Each rank draws its own dropout.
    changes = QUICK | {
        "first_stage": "head",
        "first_stage_rates": [1e-3],
        "dualweaver.dropout": 0,
        "min_gain": 0,
    }
    (tmp_path / "recipe.yaml").write_text(dump_recipe(override({"method": "dualweaver"}, changes)))
    flags = f"--model {tmp_path}/base --horizon 8 --context 32 --config {tmp_path}/recipe.yaml"
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={free_port()}"]
    finish(
        start(*launcher, "adapt/run.py", tmp_path / "waves.csv", *flags.split(), "--output", tmp_path / "two")
    )
    one = adapt_small(tmp_path / "waves.csv", "dualweaver", changes, tmp_path / "base")
    assert all(stage.kept for stage in one.stages)

    environment, past = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}, PAST[..., -32:]
    output, _ = finish(start("-c", WITHOUT_TIMELOOM, "two", past.tolist(), cwd=tmp_path, env=environment))
    two = torch.tensor(json.loads(output.splitlines()[-1]), dtype=torch.float64)
    assert ((two - one.model.forecast(past, 8).quantiles) / past.std(-1)[..., None, None]).abs().max() < 1e-2


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("lorra", {}, 'Did you mean "lora"'),
        ("lora", {"lora.rnak": 2}, 'Did you mean "rank"'),
        ("lora", {"lora.rank": 0}, "lora.rank must be .*greater than 0"),
        ("lora", {"min_gain": 1}, "min_gain must be .*less than 1"),
        ("lora", {"learning_rates": []}, "learning_rates is empty"),
        ("lora", {"data.split": "0.8,0,0.2"}, "no validation part"),
        ("lora", {"regression.known": ["d"]}, 'no column "d"'),
        ("lora", {"graph.adjacency": "graph.csv"}, "needs --method graph"),
        ("graph", {"data.max_variates": 2}, "needs them all"),
    ],
)
def test_bad_settings_are_explained(method, changes, message):
    with pytest.raises(TimeloomError, match=message):
        adapt_small(WAVES, method, changes)


def test_the_correlation_is_the_mean_over_all_pairs_of_patches():
    values = waves(100).to_numpy().T
    patches = values[:, :96].reshape(3, 4, 24)
    pairs = [
        np.corrcoef(a, b)[0, 1]
        for i in range(3)
        for j in range(3)
        if i != j
        for a in patches[i]
        for b in patches[j]
    ]
    assert cross_variate_correlation(values, [24]) == pytest.approx(np.mean(pairs))
