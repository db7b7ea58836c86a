"""Two real processes, under DDP and DeepSpeed, against one process with the same global batch."""

import json
import os
import shutil
import signal

import pytest
import torch
from safetensors.torch import load_file

from pretrain import pretrain
from tests.support.own_models import working_in
from tests.support.suites import wave_suite
from tests.support.training import (
    SMALL_MODEL,
    SMALL_OF_EACH_KIND,
    finish,
    free_port,
    group_recipe,
    logged,
    start,
    train_small,
    waves,
    weights_in,
)
from tests.training import two_rank_cases
from tests.training.two_rank_cases import FIRST_FORMAT, LAYOUTS, SETTINGS, grown_recipe, train_head_only
from timeloom.forecasters.loading import load_model
from timeloom.training.architectures import build_model
from timeloom.training.checkpoint import write_checkpoint
from timeloom.training.saves import latest_save
from timeloom.training.slices import Slice

pytest.importorskip("deepspeed")

PLAIN_LAYOUTS = [layout for layout in LAYOUTS if not layout.endswith("offload")]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for name, settings in SETTINGS.items():
        train_small(root / f"one-{name}", **settings | {"accumulation": 1, "activation_checkpointing": False})

    def terminate(step):
        if step == 2:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit):
        train_small(root / "one-stopped", terminate, **SETTINGS["muon"])
    for layout in PLAIN_LAYOUTS:
        shutil.copytree(root / "one-stopped", root / f"{layout}-from-one")
    shutil.copytree(FIRST_FORMAT / "run", root / "first-format")
    write_checkpoint(build_model(SMALL_MODEL | {"private_experts": 0, "expert_size": 8}), root / "dense")
    wave_suite(root / "suite")
    with working_in(root / "work"):
        pretrain(two_rank_cases.scored_recipe(root), root / "one-own")
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={free_port()}"]
    finish(start(*launcher, two_rank_cases.__file__, root))
    return root


def assert_same_within_rounding(weights, expected):
    torch.testing.assert_close(weights, expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS)
def test_a_users_class_is_trained_and_scored_as_in_one_process_and_loads_as_itself(runs, layout):
    model = load_model(runs / f"{layout}-own", trust_remote_code=True)
    assert type(model).__name__ == "MyTracker"
    assert_same_within_rounding(model.state_dict(), weights_in(runs / "one-own"))
    scores, alone = (logged(runs / f"{name}-own", "zero_shot/sql") for name in (layout, "one"))
    assert len(scores) == 2 and scores == pytest.approx(alone, rel=1e-4)


def test_the_reference_run_moves_every_weight_and_starves_an_expert(runs):
    initial, trained = build_model(SMALL_MODEL).state_dict(), weights_in(runs / "one-adamw")
    assert any("balance" in name for name in trained)
    assert min((trained[name] - initial[name]).abs().max() for name in trained) > 1e-3
    assert min(min(logged(runs / "one-adamw", f"expert_load/0/{expert}")) for expert in range(9)) == 0
    assert min(logged(runs / "one-adamw", "gradient_norm")) > SETTINGS["adamw"]["clip_norm"]


@pytest.mark.parametrize("optimizer", SETTINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_two_ranks_reach_the_weights_and_losses_of_one_process(runs, layout, optimizer):
    two, one = runs / f"{layout}-{optimizer}", runs / f"one-{optimizer}"
    metrics = json.loads((two / "metrics.json").read_text())
    assert (metrics["processes"], metrics["zero_stage"]) == (2, 0 if layout == "ddp" else int(layout[4]))
    assert_same_within_rounding(weights_in(two), weights_in(one))
    for name in ("loss", "validation_loss", "gradient_norm", "expert_load/1/0"):
        assert logged(two, name) == pytest.approx(logged(one, name), rel=1e-4)


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS)
def test_a_signal_to_one_rank_saves_and_the_run_resumes_to_the_bit(runs, layout):
    assert [save.name for save in (runs / f"{layout}-stopped" / "saves").iterdir()] == ["step-0000003"]
    resumed, straight = weights_in(runs / f"{layout}-resumed"), weights_in(runs / f"{layout}-muon")
    torch.testing.assert_close(resumed, straight, rtol=0, atol=0)


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS)
def test_a_run_resumes_on_more_or_fewer_processes(runs, layout, tmp_path):
    expected = weights_in(runs / "one-muon")
    assert_same_within_rounding(weights_in(runs / f"{layout}-from-one"), expected)
    folder = shutil.copytree(runs / f"{layout}-stopped", tmp_path / "run")
    steps_taken = []
    train_small(folder, steps_taken.append, **SETTINGS["muon"])
    assert steps_taken == [4, 5, 6]
    assert_same_within_rounding(weights_in(folder), expected)


def test_when_one_ranks_data_fails_all_save_and_give_its_error(runs, tmp_path):
    assert {(runs / f"starved-rank{rank}.txt").read_text() for rank in (0, 1)} == {"the Hub is away"}
    folder, steps_taken = shutil.copytree(runs / "starved", tmp_path / "run"), []
    train_small(folder, steps_taken.append, **SETTINGS["muon"])
    assert steps_taken == [4, 5, 6]
    assert_same_within_rounding(weights_in(folder), weights_in(runs / "one-muon"))


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS)
def test_frozen_layers_stay_to_the_bit_and_every_rank_ends_with_the_best_weights(runs, layout):
    initial, expected = build_model(SMALL_MODEL).state_dict(), train_head_only()
    for rank in (0, 1):
        weights = torch.load(runs / f"{layout}-frozen-rank{rank}.pt")
        assert_same_within_rounding(weights, expected)
        assert all(
            torch.equal(weights[name], initial[name]) for name in weights if name.startswith("layers.")
        )


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS)
def test_mixed_precision_rounds_the_loss_but_not_the_weights(runs, layout):
    mixed, full = logged(runs / f"{layout}-bf16", "loss")[0], logged(runs / "one-adamw", "loss")[0]
    assert mixed != full and abs(mixed / full - 1) < 0.02
    assert torch.bfloat16 not in {tensor.dtype for tensor in weights_in(runs / f"{layout}-bf16").values()}


def first_moments(folder):
    shapes = {name: weights.shape for name, weights in build_model(SMALL_MODEL).named_parameters()}
    moments = {name: torch.empty(shape) for name, shape in shapes.items()}
    latest_save(folder).fill({"exp_avg": {name: Slice.of(each) for name, each in moments.items()}})
    return torch.cat([each.flatten() for each in moments.values()])


@pytest.mark.parametrize("layout", PLAIN_LAYOUTS[1:])
def test_mixed_precision_sums_gradients_in_float32_as_ddp_does(runs, layout):
    zero, ddp = first_moments(runs / f"{layout}-bf16"), first_moments(runs / "ddp-bf16")
    assert (zero - ddp).norm() < 1e-5 * ddp.norm()  # One rounding to bfloat16 makes it 1e-3.


@pytest.mark.parametrize("name", SMALL_OF_EACH_KIND)
def test_a_model_is_built_sharded_with_the_weights_of_one_process(runs, name):
    for rank in (0, 1):
        weights, whole = torch.load(runs / f"built-rank{rank}.pt")[name]
        torch.testing.assert_close(
            weights, build_model(SMALL_OF_EACH_KIND[name]).state_dict(), rtol=0, atol=0
        )
        assert whole <= 2


def test_each_rank_saves_its_own_half_of_the_state(runs):
    state = runs / "zero3-muon" / "saves" / "step-0000006" / "state"
    first, second = (
        sum(each.numel() for path in state.glob(f"shard-0000{n}-*") for each in load_file(path).values())
        for n in (1, 2)
    )
    assert first == pytest.approx(second, rel=0.05)


def test_a_save_in_the_first_format_resumes_sharded(runs):
    expected = load_file(FIRST_FORMAT / "finished.safetensors")
    torch.testing.assert_close(weights_in(runs / "first-format"), expected, rtol=0, atol=2e-4)


def test_experts_grow_from_a_checkpoint_sharded_as_in_one_process(runs):
    expected = pretrain(grown_recipe(runs), None).model.state_dict()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(runs / f"grown-rank{rank}.pt"), expected, rtol=0, atol=1e-4)


def test_groups_train_in_every_layout_as_in_one_process(runs, tmp_path):
    pretrain(group_recipe(), tmp_path)
    for layout in PLAIN_LAYOUTS:
        assert logged(runs / f"{layout}-groups", "loss") == pytest.approx(logged(tmp_path, "loss"), rel=1e-3)


def test_every_rank_gets_the_error_and_none_is_left_waiting(runs):
    for rank in (0, 1):
        assert "holds other files" in (runs / f"occupied-rank{rank}.txt").read_text()
        for layout in PLAIN_LAYOUTS:
            assert "training stopped" in (runs / f"{layout}-diverged-rank{rank}.txt").read_text()


# A None in sys.modules makes an import fail, as it does where timeloom is not installed.
WITHOUT_TIMELOOM = """
import json, sys
sys.modules.update(modeling=None, timeloom=None, deepspeed=None)
import torch, transformers
past = torch.tensor(json.loads(sys.argv[1]))
models = [transformers.AutoModel.from_pretrained(folder, trust_remote_code=True) for folder in sys.argv[2:]]
print(json.dumps([model.forecast(past, prediction_length=8).point.tolist() for model in models]))
"""


def test_a_checkpoint_from_each_zero_stage_forecasts_without_timeloom(runs, tmp_path):
    past, folders = waves(0)["past_values"], [runs / f"zero{stage}-adamw" for stage in (1, 2, 3)]
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path)}
    child = start("-c", WITHOUT_TIMELOOM, json.dumps(past.tolist()), *folders, cwd=tmp_path, env=environment)
    forecasts = torch.tensor(json.loads(finish(child)[0].splitlines()[-1]))
    expected = load_model(runs / "one-adamw").forecast(past, 8).point
    torch.testing.assert_close(forecasts, expected.expand(3, -1, -1, -1), rtol=0, atol=1e-4)
