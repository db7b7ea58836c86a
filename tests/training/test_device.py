"""Every stage on a simulated GPU, against the same call on the CPU."""

import numpy as np
import pytest

from tests.support.training import finish, start
from tests.training import device_cases
from tests.training.device_cases import CASES, read_outcome


@pytest.fixture(scope="module")
def on_device(tmp_path_factory):
    root = tmp_path_factory.mktemp("device")
    finish(start(device_cases.__file__, root))

    def result(name):
        found = read_outcome(root, name)
        assert found["operations"] > 0
        return found["result"]

    return result


def test_the_device_refuses_what_a_gpu_would(on_device):
    errors = on_device("refusals")
    assert "on one device" in errors["mixing"] and "on one device" in errors["index"]
    assert "Tensor.cpu()" in errors["numpy"]


@pytest.mark.parametrize("name", CASES)
def test_a_stage_gives_what_it_gives_on_the_cpu(on_device, name, tmp_path):
    np.testing.assert_allclose(on_device(name), CASES[name](tmp_path), rtol=1e-3, atol=1e-3)


def test_auto_trains_and_scores_every_kind_of_model(on_device):
    scores = {score["model"]: score["mase"] for score in on_device("auto")["scores"]}
    assert {"bundled", "finetuned", "graph", "gateformer", "fused"} <= scores.keys()
    assert np.isfinite(list(scores.values())).all()


def test_a_step_waits_only_for_its_batch_its_loss_and_its_experts(on_device):
    reads = on_device("reads")
    assert reads["known"] == 4
    assert sum(reads["dense"].values()) == 3 + 1, reads["dense"]  # Past, future and covariates; the loss.
    assert sum(reads["experts"].values()) == 3 + 1 + 3 + 1, reads["experts"]  # One a layer; their loads.
