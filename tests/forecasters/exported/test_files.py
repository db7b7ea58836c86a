"""An exported file against the checkpoint that it was written from."""

import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from launch import cli
from tests.release.write_formats import FIXTURES
from tests.support.time_tracker import small_model, wavy
from timeloom import Forecaster
from timeloom.errors import TimeloomError
from timeloom.forecasters.method import Request
from timeloom.forecasters.quantiles import DECILES
from timeloom.series.panel import Panel

STEPS = {"head": "steps", "normalization": "recent", "attended_length": 40, "private_experts": 0}
MODELS = {
    "groups": STEPS | {"head_edition": 2, "group_layers": 1, "flip_average": True},
    "patches": {"flip_average": True, "interval_scale": 1.2, "experts_per_token": 2},
}
ALONE = """
import sys
import numpy as np
import onnxruntime
inputs = {"past_values": np.load(sys.argv[2]), "periods": np.zeros((2, 4), "f")}
inputs["prediction_length"] = np.array(5, np.int64)
np.save(sys.argv[2], onnxruntime.InferenceSession(sys.argv[1]).run(["quantiles"], inputs)[0])
"""


@pytest.fixture(scope="module", params=MODELS)
def file(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    small_model(**MODELS[request.param]).save_pretrained(folder)
    cli.main(["export", "--model", str(folder), "--output", str(folder / "model.onnx")])
    return folder / "model.onnx"


@pytest.fixture(scope="module")
def both(file):
    return Forecaster.from_pretrained(file), Forecaster.from_pretrained(file.parent)


only_groups = pytest.mark.parametrize("file", ["groups"], indirect=True)


def written_by_hand(path, version="1", **changes):
    """A file in format version 1, whose quantiles are the last value plus -1, 0 and 1."""
    graph = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 17]>
        g (double[b, v, t] past_values, float[b, 4] periods, int64 prediction_length)
        => (double[b, v, h, 3] quantiles)
        <int64 end = {-1}, int64[1] axis = {0}, int64[2] axes = {2, 3}, int64[1] one = {1},
         double[3] gaps = {-1, 0, 1}>
        {
            last = Gather<axis = 2>(past_values, end)
            wide = Unsqueeze(last, axes)
            spread = Add(wide, gaps)
            steps = Unsqueeze(prediction_length, axis)
            shape = Concat<axis = 0>(steps, one)
            quantiles = Expand(spread, shape)
        }""")
    settings = {"model_type": "time_tracker", "context_length": 64, "patch_length": 8, "format_version": 2}
    settings = json.dumps(settings | {"quantile_levels": [0.1, 0.5, 0.9]} | changes)
    if version:
        onnx.helper.set_model_props(
            graph, {"timeloom.format_version": version, "timeloom.settings": settings}
        )
    onnx.save(graph, path)
    return path


def with_weights_apart(path):
    graph = onnx.load(written_by_hand(path))
    graph.graph.initializer.append(onnx.numpy_helper.from_array(np.ones(3), "apart"))
    onnx.save(graph, path, save_as_external_data=True, size_threshold=0)


@given(
    batch=st.integers(1, 4),
    length=st.integers(1, 130),
    horizon=st.integers(1, 40),
    gaps=st.sampled_from([0, 0.3]),
    scale=st.sampled_from([1e-9, 1, 1e12]),
    periods=st.sampled_from([(0, 0, 0, 0), (0, 1, 7, 365.25), (1, 24, 168, 8766)]),
)
def test_it_forecasts_as_the_checkpoint_for_any_size(both, batch, length, horizon, gaps, scale, periods):
    past = scale * wavy(batch, 2, length).numpy()
    past[..., :-1][np.random.default_rng(0).random(past[..., :-1].shape) < gaps] = np.nan
    panel = replace(Panel.of(past), periods=np.tile(periods, (batch, 1)))
    exported, expected = (each.forecast(panel, horizon).quantiles / scale for each in both)
    np.testing.assert_allclose(exported, expected, rtol=1e-3, atol=1e-3)


@only_groups
@pytest.mark.parametrize(
    ("variates", "known", "unknown", "length", "horizon"),
    [(1, 0, 0, 70, 40), (1, 2, 1, 130, 40), (11, 0, 0, 50, 9), (2, 18, 2, 75, 5), (1, 0, 1, 3, 1)],
)
def test_it_gives_a_groups_quantiles_and_mean_as_the_network(both, variates, known, unknown, length, horizon):
    past, covariates = wavy(2, variates, length), wavy(2, known + unknown, length + horizon, seed=1)
    covariates[:, known:, length:] = covariates[0, :1, :9] = covariates[1, :1, 20:24] = torch.nan
    expected = both[1].method.model.forecast(past, horizon, covariates=covariates)
    names, beside = tuple(map(str, range(known + unknown))), covariates.numpy() if known + unknown else None
    panel = Panel.of(past.numpy(), covariates=beside, names=names, effects="all")
    mean, quantiles = both[0].method.forecast(panel, Request(horizon, DECILES, mean=True))
    np.testing.assert_allclose(quantiles, expected.quantiles.detach(), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(mean, expected.mean.detach(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("length", [3, 50, 120])
def test_it_embeds_as_the_checkpoint(both, length):
    exported, expected = (each.method.embed(Panel.of(wavy(3, 2, length).numpy())) for each in both)
    assert exported.shape == (3, 2, 16)
    np.testing.assert_allclose(exported, expected, atol=1e-4)


def test_it_is_standard_onnx_and_runs_without_timeloom(file, both, tmp_path):
    onnx.checker.check_model(file)
    assert b"com.microsoft" not in onnx.load(file).graph.SerializeToString()
    past = wavy(2, 3, 101).numpy()
    np.save(tmp_path / "values.npy", past)
    run = subprocess.run(
        [sys.executable, "-I", "-c", ALONE, file, tmp_path / "values.npy"], capture_output=True
    )
    assert (run.returncode, run.stderr) == (0, b"")
    expected = both[1].method.model.forecast(torch.from_numpy(past), 5).quantiles.detach()
    np.testing.assert_allclose(np.load(tmp_path / "values.npy"), expected, atol=1e-3)


def test_threads_and_copies_give_the_same_forecast(both, monkeypatch):
    past = wavy(150, 1, 96).numpy()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    expected = both[0].predict(past, 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(both[0])).predict(past, 3), expected, atol=1e-5)


def test_an_export_never_replaces_its_input(tmp_path, capsys):
    file = written_by_hand(tmp_path / "a.onnx")
    shutil.copytree(FIXTURES / "v2/checkpoints/time-tracker", tmp_path / "m")
    (tmp_path / "link.onnx").symlink_to(tmp_path / "m/model.safetensors")
    before = file.read_bytes(), (tmp_path / "link.onnx").read_bytes()
    for model, output in {file: file, tmp_path / "m": tmp_path / "link.onnx"}.items():
        with pytest.raises(SystemExit, match="1"):
            cli.main(["export", "--model", str(model), "--output", str(output)])
        assert "would overwrite" in capsys.readouterr().err
    assert (file.read_bytes(), (tmp_path / "link.onnx").read_bytes()) == before


def test_a_file_of_format_version_1_forecasts(tmp_path):
    forecaster = Forecaster.from_pretrained(written_by_hand(tmp_path / "a.onnx"))
    assert forecaster.context_length == 64
    assert forecaster.predict_quantiles([1.0, 7.0], 2, [0.1, 0.9]).tolist() == [[[[6, 8], [6, 8]]]]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "There is no file"),
        (lambda path: path.write_bytes(b""), "is damaged or is no ONNX file"),
        (lambda path: path.write_bytes(written_by_hand(path).read_bytes()[:99]), "is damaged"),
        (lambda path: written_by_hand(path, version=None), "not one that `timeloom export` wrote"),
        (lambda path: written_by_hand(path, version="2"), "format version 2.*Upgrade"),
        (lambda path: written_by_hand(path, patch_length=0), "damaged settings"),
        (lambda path: written_by_hand(path, quantile_levels=[0.1, 0.5]), "what its settings say"),
        (with_weights_apart, "refer to other files"),
    ],
)
def test_a_faulty_file_is_refused(write, message, tmp_path):
    write(tmp_path / "a.onnx")
    with pytest.raises(TimeloomError, match=message):
        Forecaster.from_pretrained(tmp_path / "a.onnx").predict([1.0, 2.0], 2)


@pytest.mark.parametrize(
    ("model", "output", "message"),
    [
        (FIXTURES / "v1/checkpoints/patchtst", "a.onnx", '"patch_tst"'),
        (FIXTURES / "v1/checkpoints/fusor", "a.onnx", '"fusor"'),
        ("ets", "a.onnx", '"ets"'),
        ("bundled", "a.csv", "ends in .onnx"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(model, output, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        cli.main(["export", "--model", str(model), "--output", str(tmp_path / output)])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
