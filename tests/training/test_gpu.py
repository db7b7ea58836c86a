"""Every model and method on a GPU, in fp32 and in bf16, against the CPU. `make gpu` runs these.

TIMELOOM_TEST_DEVICE=cpu or =simulated rehearses them on a machine with none.
"""

import os

import numpy as np
import pytest
import torch

from modeling.time_tracker.experts import grouped_linear
from pretrain import pretrain
from tests.support.training import REPOSITORY, finish, group_recipe, logged, start
from tests.training import device_cases
from tests.training.device_cases import EVERY_CASE, UNTRAINED, read_outcome
from timeloom.recipes import dump_recipe

DEVICE = os.environ.get("TIMELOOM_TEST_DEVICE", "cuda")
PRECISIONS = ["fp32"] if DEVICE == "simulated" else ["fp32", "bf16"]  # It has no autocast.
# The error of the first gradient, as a share of its norm, and that of the result.
TOLERANCES = {"fp32": (0.005, 0.01), "bf16": (0.1, 0.1)}

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a CUDA GPU"),
]
needs_a_real_device = pytest.mark.skipif(DEVICE == "simulated", reason="it exists only in its own process")


@pytest.fixture(scope="module")
def outcome_of(tmp_path_factory):
    root, processes = tmp_path_factory.mktemp("gpu"), []
    for device, precision in {("cpu", "fp32"), *((DEVICE, precision) for precision in PRECISIONS)}:
        settings = {
            "PYTHONPATH": str(REPOSITORY),
            "ACCELERATE_MIXED_PRECISION": precision.replace("fp32", "no"),
        }
        settings |= {} if device == "cuda" else {"CUDA_VISIBLE_DEVICES": ""}
        words = [root / f"{device}-{precision}", f"--device={device}", "--every"]
        processes.append(start(device_cases.__file__, *words, env=os.environ | settings))
    for process in processes:
        finish(process)
    return lambda device, precision, name: read_outcome(root / f"{device}-{precision}", name)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_gradient_and_the_result_are_the_cpus(outcome_of, name, precision):
    found, expected = outcome_of(DEVICE, precision, name), outcome_of("cpu", "fp32", name)
    of_gradient, of_result = TOLERANCES[precision]
    np.testing.assert_allclose(found["result"], expected["result"], rtol=of_result, atol=of_result)
    if name not in UNTRAINED:
        assert (found["device"], expected["device"]) == (DEVICE, "cpu")
        error = np.linalg.norm(np.subtract(found["gradient"], expected["gradient"]))
        assert error < of_gradient * np.linalg.norm(expected["gradient"])
        assert precision == "fp32" or found["gradient"] != outcome_of(DEVICE, "fp32", name)["gradient"]


@needs_a_real_device
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["fp32", "bf16"])
def test_experts_with_no_token_get_no_gradient_whatever_the_memory_held(dtype):
    counts = torch.tensor([0, 37, 0, 0, 90, 1, 0])
    torch.manual_seed(0)
    tokens, weights = torch.randn(128, 64).to(dtype).float(), torch.randn(7, 96, 64).to(dtype).float()
    plain = torch.einsum("ti,toi->to", tokens, weights.requires_grad_().repeat_interleave(counts, 0))
    (expected,) = torch.autograd.grad(plain.sum(), weights)

    result = grouped_linear(tokens.to(DEVICE, dtype), weights.to(DEVICE), counts.cumsum(0).int().to(DEVICE))
    litter = [torch.full(weights.shape, torch.nan, dtype=dtype, device=DEVICE) for _ in range(16)]
    del litter
    (found,) = torch.autograd.grad(result.sum(), weights)
    assert not found[counts == 0].any()
    torch.testing.assert_close([result.float().cpu(), found], [plain, expected], rtol=0.02, atol=0.05)


@needs_a_real_device
@pytest.mark.parametrize("stage", [2, 3])
def test_zero_with_loader_processes_trains_as_one_process_does(stage, tmp_path):
    pytest.importorskip("deepspeed")
    recipe = group_recipe(optimizer="muon", precision="bf16")
    recipe["model"] |= device_cases.ALIGNED_EXPERTS
    (tmp_path / "recipe.yaml").write_text(dump_recipe(recipe))
    processes = 2 if torch.cuda.device_count() > 1 else 1
    flags = [f"--config={tmp_path}/recipe.yaml", f"--output={tmp_path}/zero", "--set=data.workers=2"]
    finish(start("-m", "timeloom", "pretrain", *flags, f"--zero-stage={stage}", f"--processes={processes}"))
    pretrain(recipe, tmp_path / "plain")
    assert logged(tmp_path / "zero", "loss") == pytest.approx(logged(tmp_path / "plain", "loss"), rel=0.02)
