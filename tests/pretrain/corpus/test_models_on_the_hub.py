import pytest
import torch
from huggingface_hub import HfApi
from transformers import AutoModel

from modeling.time_tracker.configuration import TimeTrackerConfig
from tests.support.hub import LocalHub
from timeloom import Forecaster


@pytest.fixture
def model():
    torch.manual_seed(0)
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "head_size": 16,
        "expert_size": 16,
    }
    config = TimeTrackerConfig(context_length=64, patch_length=8, seasonal_periods=[4], **sizes)
    return AutoModel.from_config(config).eval()


def test_a_pushed_model_loads_by_its_id(model, tmp_path):
    past = torch.randn(2, 1, 40)
    with LocalHub(tmp_path) as hub:
        model.push_to_hub("org/name")
        loaded = AutoModel.from_pretrained("org/name")
        assert "model.safetensors" in [download.name for download in hub.downloads]
    assert torch.equal(loaded.forecast(past, 8).point, model.forecast(past, 8).point)


def test_the_forecaster_loads_an_uploaded_folder_by_its_id(model, tmp_path):
    past = torch.randn(2, 1, 40).numpy()
    model.save_pretrained(tmp_path / "checkpoint")
    with LocalHub(tmp_path):
        HfApi().create_repo("org/name")
        HfApi().upload_folder(repo_id="org/name", folder_path=tmp_path / "checkpoint")
        remote = Forecaster.from_pretrained("org/name")
    local = Forecaster.from_pretrained(tmp_path / "checkpoint")
    assert (remote.predict(past, prediction_length=8) == local.predict(past, prediction_length=8)).all()
