"""The graph that ships, against the weights that ship beside it."""

import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pandas as pd
import pytest

from tests.support.forecasting import seasonal_series
from timeloom import Forecaster, TimeloomError
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported import runtime
from timeloom.migrations import BUNDLED_FOLDERS

COMMAND = """
import json, os, sys
from timeloom.__main__ import main
main(["forecast", sys.argv[1], "--horizon", "7", "--output", sys.argv[2]])
print(json.dumps([os.environ["ORT_DISABLE_TELEMETRY"], *sys.modules]))
"""


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster.from_pretrained(device="cpu")


def test_the_graph_is_that_of_the_weights_and_holds_no_copy_of_them():
    """If not, run: python -m timeloom.forecasters.exported.writing"""
    method = runtime.Bundled()
    for name in (runtime.GRAPH, *[runtime.GROUP_GRAPH] * method.reads_groups):
        graph = onnx.load(method.folder / name, load_external_data=False).graph
        assert max(len(tensor.raw_data) for tensor in graph.initializer) < 1000
        assert graph.ByteSize() < (method.folder / "model.safetensors").stat().st_size / 10


def test_it_forecasts_as_the_weights_do_in_torch(forecaster):
    past = seasonal_series(3, 2, 300)
    past[0, 0, [210, 250]], past[0, 1, 10::40] = 1e5, 1e3  # Stray values, and pulses.
    past[1, 0, :150] *= 1000
    in_torch = Forecaster(forecaster.method.model)
    assert isinstance(in_torch.method, Checkpoint)
    assert in_torch.context_length == forecaster.context_length
    assert in_torch.method.takes_calendar == forecaster.method.takes_calendar
    np.testing.assert_allclose(
        *(each.predict_quantiles(past, 30) for each in (forecaster, in_torch)), atol=1e-3, rtol=1e-4
    )


def test_asked_to_read_covariates_and_other_targets_it_forecasts_as_in_torch(forecaster):
    past, covariates = seasonal_series(2, 2, 100), np.random.default_rng(0).normal(size=(2, 3, 110))
    ours, theirs = (
        each.predict(past, 10, covariates=covariates, use_covariates=True, point="mean")
        for each in (forecaster, Forecaster(forecaster.method.model))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3, rtol=1e-4)


def test_the_command_forecasts_without_torch_or_telemetry(forecaster, tmp_path):
    days = pd.date_range("2024-01-01", periods=200, name="day")
    pd.DataFrame({"sold": seasonal_series(200, season=7)}, days).to_csv(tmp_path / "in.csv")
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    del environment["ORT_DISABLE_TELEMETRY"]
    command = [sys.executable, "-c", COMMAND, tmp_path / "in.csv", tmp_path / "out.csv"]
    is_off, *modules = json.loads(subprocess.check_output(command, env=environment))
    assert is_off == "1"
    assert not {"torch", "transformers", "onnx", "matplotlib"} & set(modules)
    assert pd.read_csv(tmp_path / "out.csv")["predictions"].notna().sum() == 7


@pytest.mark.parametrize("changed", ["config.json", "model.safetensors"])
def test_a_graph_is_never_run_with_another_checkpoint(changed, forecaster, tmp_path, monkeypatch):
    copy = pickle.dumps(forecaster)
    folder = shutil.copytree(BUNDLED_FOLDERS["bundled"], tmp_path / "other")
    monkeypatch.setitem(BUNDLED_FOLDERS, "bundled", folder)
    assert pickle.loads(copy).predict([1.0, 2.0], 2).tolist() == forecaster.predict([1.0, 2.0], 2).tolist()
    if changed == "config.json":
        (folder / changed).write_text(
            json.dumps(json.loads((folder / changed).read_text()) | {"flip_average": True})
        )
    else:
        (folder / changed).write_bytes((folder / changed).read_bytes()[:-4] + bytes(4))
    assert isinstance(Forecaster.from_pretrained(device="cpu").method, Checkpoint)
    with pytest.raises(TimeloomError, match="another bundled model"):
        pickle.loads(copy)


def test_without_the_runtime_it_runs_in_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert isinstance(Forecaster.from_pretrained(device="cpu").method, Checkpoint)
