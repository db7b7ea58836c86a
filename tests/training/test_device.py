"""Every stage on a simulated GPU, against the same call on the CPU."""

import json

import numpy as np
import pytest

from tests.support.training import finish, start
from tests.training import device_cases
from tests.training.device_cases import CASES


@pytest.fixture(scope="module")
def on_device(tmp_path_factory):
    root = tmp_path_factory.mktemp("device")
    finish(start(device_cases.__file__, root))

    def result(name):
        found = json.loads((root / f"{name}.json").read_text())
        assert "error" not in found, found["error"]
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


def test_a_step_makes_the_host_wait_at_most_three_times(on_device):
    reads = on_device("reads")
    assert reads["known"] == 3
    assert 0 < sum(reads["step"].values()) <= 3, reads["step"]
