import json
import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils._pytree import tree_leaves

from tests.support.training import (
    SHORT_RUN,
    SMALL_MODEL,
    SMALL_OF_EACH_KIND,
    Waves,
    logged,
    train_small,
    waves,
    weights_in,
)
from timeloom.errors import TimeloomError
from timeloom.training import loop
from timeloom.training.architectures import build_model
from timeloom.training.loop import train


def scripted(*losses):
    """A validation that returns `losses` in turn, and keeps the weights that it saw."""

    def validation(model):
        assert not model.training and not torch.is_grad_enabled()
        validation.seen.append({name: tensor.clone() for name, tensor in model.state_dict().items()})
        return losses[len(validation.seen) - 1]

    validation.seen = []
    return validation


def test_training_lowers_the_loss_and_without_an_output_touches_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = train_small(steps=30, learning_rate=1e-2, validate_at_start=True)
    assert result.progress.validation_loss < 0.95 * result.history[0]["validation_loss"]
    assert not result.model.training and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("losses", "best"), [((5, 4, 4.5, 3, 3, float("nan")), 3), ((1, 2, 3), 0), ((float("nan"), 2, 3, 4), 1)]
)
def test_patience_stops_the_run_and_restores_the_best_weights(losses, best):
    validation = scripted(*losses)
    config = replace(SHORT_RUN, steps=50, validate_every=1, validate_at_start=True, patience=2)
    result = train(build_model(SMALL_MODEL), Waves, config, validation=validation)
    assert (result.stopped_by, result.progress.step) == ("patience", len(losses) - 1)
    assert (result.progress.best_step, result.progress.best_validation_loss) == (best, losses[best])
    torch.testing.assert_close(result.model.state_dict(), validation.seen[best], rtol=0, atol=0)


def test_the_best_weights_outlive_a_resume(tmp_path):
    validation = scripted(1, 2, 3)
    for steps in (2, 3):
        config = replace(SHORT_RUN, steps=steps, validate_every=1, keep_best=True)
        train(build_model(SMALL_MODEL), Waves, config, output=tmp_path, validation=validation)
    torch.testing.assert_close(weights_in(tmp_path), validation.seen[0], rtol=0, atol=0)


def test_validation_is_a_mean_over_windows_and_leaves_training_as_it_was():
    batches = [waves(7), {name: values[:1] for name, values in waves(8).items()}]
    often = train(build_model(SMALL_MODEL), Waves, replace(SHORT_RUN, validate_every=1), validation=batches)
    never = train(build_model(SMALL_MODEL), Waves, SHORT_RUN).model
    torch.testing.assert_close(often.model.state_dict(), never.state_dict(), rtol=0, atol=0)
    whole = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    assert often.progress.validation_loss == pytest.approx(never(**whole).loss.item(), rel=1e-5)


def test_the_time_limit_ends_a_run_and_can_drive_its_schedule(monkeypatch):
    clock = [0]
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: clock[-1]))
    by_clock = {"steps": None, "time_limit": 4, "schedule": "trapezoid", "decay_fraction": 1}
    result = train_small(before_step=clock.append, learning_rate=0.004, **by_clock)
    assert (result.stopped_by, result.progress.step) == ("time_limit", 4)
    assert [r["learning_rate"] for r in result.history[:4]] == pytest.approx([0.004, 0.003, 0.002, 0.001])
    assert {record["points_per_second"] for record in result.history[:4]} == {6 * 80}


def test_both_logs_hold_the_means_since_the_last_record(tmp_path):
    losses = [record["loss"] for record in train_small(steps=5).history[:5]]
    train_small(tmp_path, steps=5, log_every=3, trackers=("tensorboard",))
    expected = pytest.approx([sum(losses[:3]) / 3, sum(losses[3:]) / 2])
    assert logged(tmp_path, "loss") == expected
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("loss")] == expected
    assert {"points_per_second", "expert_load/0/0", "validation_loss"} <= set(board.Tags()["scalars"])
    assert json.loads((tmp_path / "metrics.json").read_text())["points"] == 5 * 6 * 80


def test_compiling_uses_the_models_own_way():
    model, calls = build_model(SMALL_MODEL), []
    model.compile_for_training = lambda: calls.append("compiled")
    for wanted in (False, True):
        train(model, Waves, replace(SHORT_RUN, steps=1, compile=wanted))
        assert len(calls) == wanted


def test_impossible_requests_are_explained(tmp_path, monkeypatch):
    with pytest.raises(TimeloomError, match="nothing to train"):
        train(build_model(SMALL_MODEL).requires_grad_(False), Waves, SHORT_RUN)
    with pytest.raises(TimeloomError, match="need validation data"):
        train(build_model(SMALL_MODEL), Waves, replace(SHORT_RUN, keep_best=True))
    with pytest.raises(TimeloomError, match='Did you mean "tensorboard"'):
        train_small(tmp_path, trackers=("tensorbord",))
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "fp16")
    with pytest.raises(TimeloomError, match="fp32 or bf16"):
        train_small()


@pytest.mark.parametrize("name", ["gateformer", "time-mosaic", "patchtst", "time-tracker"])
def test_in_mixed_precision_products_are_bfloat16_and_the_residual_stream_is_float32(name, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": True})
    model, products, stream = build_model(SMALL_OF_EACH_KIND[name]), set(), set()
    for path, module in model.named_modules():
        if isinstance(module, torch.nn.Linear):
            module.register_forward_hook(lambda _, __, result: products.add(result.dtype))
        elif re.search(r"\b(layers|mixers)\.\d+$", path) and not path.startswith("head"):
            module.register_forward_hook(lambda _, __, result: stream.add(tree_leaves(result)[0].dtype))
    train(model, Waves, replace(SHORT_RUN, steps=1, precision="bf16"))
    assert torch.bfloat16 in products and stream == {torch.float32}


def test_a_processor_without_bfloat16_trains_in_float32_and_another_resumes(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx2": True, "avx512_bf16": False})
    train_small(tmp_path / "full", optimizer="muon")
    with caplog.at_level("INFO", "timeloom"):
        train_small(tmp_path / "mixed", optimizer="muon", precision="bf16")
    assert "trains in fp32" in caplog.text
    assert logged(tmp_path / "mixed", "loss") == logged(tmp_path / "full", "loss")
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"bf16": True})
    assert train_small(tmp_path / "mixed", optimizer="muon", precision="bf16").stopped_by == "steps"


def test_a_deepspeed_that_fails_to_load_stops_no_run_and_no_save(tmp_path, monkeypatch):
    site = tmp_path / "site"
    (site / "deepspeed-0.20.dist-info").mkdir(parents=True)
    (site / "deepspeed-0.20.dist-info" / "METADATA").write_text("Name: deepspeed\nVersion: 0.20\n")
    (site / "deepspeed.py").write_text("raise RuntimeError('CUDA_HOME does not exist')")
    monkeypatch.syspath_prepend(site)
    monkeypatch.delitem(sys.modules, "deepspeed", raising=False)
    train_small(tmp_path / "run", steps=1).model.save_pretrained(tmp_path / "copy")
    torch.testing.assert_close(weights_in(tmp_path / "copy"), weights_in(tmp_path / "run"), rtol=0, atol=0)
    monkeypatch.setenv("ACCELERATE_USE_DEEPSPEED", "true")
    with pytest.raises(TimeloomError, match=r"importing DeepSpeed failed .*CUDA_HOME"):
        train_small()
