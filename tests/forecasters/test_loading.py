import json
import shutil

import huggingface_hub
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.support.forecasting import seasonal_series, small_time_tracker
from timeloom import Forecaster, TimeloomError

CONTEXT = seasonal_series(2, 1, 50)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    small_time_tracker().save_pretrained(folder)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "model")


def edit_config(folder, **changes):
    file = folder / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def edit_weights(folder, change):
    weights = {name: weight.clone() for name, weight in load_file(folder / "model.safetensors").items()}
    change(weights)
    save_file(weights, folder / "model.safetensors")


def truncate(file):
    file.write_bytes(file.read_bytes()[:-40])


def pickle_weights(folder):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()


def assert_forecasts_as_saved(forecaster):
    expected = Forecaster(small_time_tracker()).predict_quantiles(CONTEXT, 8)
    np.testing.assert_allclose(forecaster.predict_quantiles(CONTEXT, 8), expected, 1e-6)


def test_a_checkpoint_loads_quietly_and_its_code_does_not_run(folder, capfd):
    for source in folder.glob("*.py"):
        source.write_text("raise SystemExit('the code in the checkpoint ran')")
    capfd.readouterr()
    assert_forecasts_as_saved(Forecaster.from_pretrained(folder))
    assert capfd.readouterr() == ("", "")


DAMAGE = {
    "no config.json": lambda folder: (folder / "config.json").unlink(),
    "config.json is damaged": lambda folder: truncate(folder / "config.json"),
    "is damaged .*Copy or download": lambda folder: truncate(folder / "model.safetensors"),
    "Pickled weights": pickle_weights,
    "format version 99.*Upgrade": lambda folder: edit_config(folder, format_version=99),
    "not valid: patch_length": lambda folder: edit_config(folder, patch_length=0),
    "have the wrong shape": lambda folder: edit_config(folder, hidden_size=32),
    "have no place in the model": lambda folder: edit_config(folder, num_hidden_layers=1),
    "are missing, such as norm.weight": lambda folder: edit_weights(folder, lambda w: w.pop("norm.weight")),
    "hold NaN": lambda folder: edit_weights(folder, lambda w: w["norm.weight"].fill_(torch.nan)),
    "trust_remote_code=True": lambda folder: edit_config(folder, model_type="from_the_future"),
    "not a timeloom checkpoint": lambda folder: edit_config(folder, model_type="bert", format_version=None),
    "can load code from elsewhere": lambda folder: edit_config(folder, transformers_weights="weights.bin"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(folder, message):
    DAMAGE[message](folder)
    with pytest.raises(TimeloomError, match=message) as caught:
        Forecaster.from_pretrained(folder)
    assert str(folder) in str(caught.value)


def test_an_unknown_architecture_runs_when_trusted(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    source = folder / "modeling_time_tracker_configuration.py"
    source.write_text(source.read_text().replace('model_type = "time_tracker"', 'model_type = "newer"'))
    edit_config(folder, model_type="newer")
    forecaster = Forecaster.from_pretrained(folder, trust_remote_code=True)
    assert_forecasts_as_saved(forecaster)


def test_a_hub_id_fetches_neither_code_nor_pickles(saved, tmp_path, monkeypatch):
    def download(repository, revision, allow_patterns, **_):
        assert (repository, revision) == ("someone/model", "v1")
        names = ["config.json", "model.safetensors", "modeling_base.py", "pytorch_model.bin"]
        assert (
            list(huggingface_hub.utils.filter_repo_objects(names, allow_patterns=allow_patterns)) == names[:2]
        )
        return saved

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    assert_forecasts_as_saved(Forecaster.from_pretrained("someone/model", revision="v1"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("seasonal_naive", 'Did you mean "seasonal-naive"'),
        ("runs/tniy", 'no folder "runs/tniy". Give'),
        ("someone/model", r"Hub gave no such model \(offline\)"),
        ("linear", "fit_linear"),
    ],
)
def test_a_wrong_name_is_explained(name, message, tmp_path, monkeypatch):
    def download(*_, **__):
        raise ConnectionError("offline")

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    with pytest.raises(TimeloomError, match=message):
        Forecaster.from_pretrained(name)
