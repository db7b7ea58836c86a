"""The bundled model's graph, and the cache that keeps it."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from tests.support.forecasting import seasonal_series
from timeloom import Forecaster
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.exported import bundled
from timeloom.forecasters.folders import find_folder

COMMAND = """
import json, os, sys
from timeloom.__main__ import main
main(["forecast", sys.argv[1], "--horizon", "7", "--output", sys.argv[2]])
print(json.dumps([os.environ["ORT_DISABLE_TELEMETRY"], *sys.modules]))
"""


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster.from_pretrained(device="cpu")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the weights, with empty caches."""
    monkeypatch.delenv("TIMELOOM_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return shutil.copytree(find_folder(None), tmp_path / "weights", ignore=shutil.ignore_patterns("__*"))


@pytest.fixture
def exports(forecaster, monkeypatch):
    """The files that were exported. A copy stands in for the slow work."""
    paths = []

    def export(folder, path):
        paths.append(path)
        time.sleep(0.1)
        path.write_bytes(forecaster.method.graph)

    monkeypatch.setattr(bundled, "_export_apart", export)
    return paths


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


def test_those_who_start_at_once_share_one_export(folder, exports):
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(bundled.load_bundled, [folder] * 3))
    assert len(exports) == 1


def test_changed_weights_or_a_damaged_file_are_exported_again(folder, exports):
    bundled.load_bundled(folder)
    exports[0].write_bytes(b"cut short")
    assert bundled.load_bundled(folder)
    with (folder / "model.safetensors").open("ab") as weights:
        weights.write(b"1")
    assert bundled.load_bundled(folder)
    assert exports[0] == exports[1] != exports[2]


def test_old_graphs_are_removed_and_other_files_are_not(folder, exports):
    (cache := folder / "__pycache__").mkdir()
    for age, name in enumerate(["mine", *(f"{number:032}" for number in range(20))]):
        (cache / f"{name}.onnx").touch()
        os.utime(cache / f"{name}.onnx", (age, age))
    bundled.load_bundled(folder)
    assert len(list(cache.glob("*.onnx"))) == bundled.KEPT_GRAPHS + 1
    assert exports[0].exists() and (cache / "mine.onnx").exists()


def test_it_takes_the_first_folder_that_can_be_written_to_or_else_torch(
    folder, exports, tmp_path, monkeypatch
):
    (folder / "__pycache__").touch()  # Not even root can write under a file.
    assert bundled.load_bundled(folder).path.is_relative_to(tmp_path / "home")
    monkeypatch.setenv("TIMELOOM_CACHE", str(folder / "__pycache__"))
    assert isinstance(Forecaster.from_pretrained(device="cpu").method, Checkpoint)
    assert len(exports) == 1


def test_a_failed_export_is_reported_and_not_tried_again_that_day(folder, monkeypatch, caplog):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    assert bundled.load_bundled(folder) is bundled.load_bundled(folder) is None
    assert caplog.text.count("Its exit code was 1") == 1
    monkeypatch.setattr(bundled, "RETRY_AFTER", -1)
    bundled.load_bundled(folder)
    assert caplog.text.count("Its exit code was 1") == 2


def test_without_the_runtime_it_runs_in_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert isinstance(Forecaster.from_pretrained(device="cpu").method, Checkpoint)
