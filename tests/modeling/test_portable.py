import json
import os
import subprocess
import sys

import pytest
import torch
from transformers import AutoModel

from tests.support.time_tracker import small_model, wavy

# A None in sys.modules makes an import fail, as it does where timeloom is not installed.
WITHOUT_TIMELOOM = """
import json, sys
sys.modules.update(modeling=None, timeloom=None)
import torch, transformers
first, second, past = sys.argv[1:]
transformers.AutoModel.from_pretrained(first, trust_remote_code=True).save_pretrained(second)
model = transformers.AutoModel.from_pretrained(second, trust_remote_code=True)
print(json.dumps(model.forecast(torch.tensor(json.loads(past)), prediction_length=30).point.tolist()))
"""


def test_a_checkpoint_loads_saves_and_forecasts_without_timeloom(tmp_path):
    model, past = small_model(mixed_layers=1), wavy(1, 3, 40).float()
    model.layers[0].private.balance += torch.tensor([500, 0, -500])
    model.save_pretrained(tmp_path / "first")
    command = [sys.executable, "-c", WITHOUT_TIMELOOM, "first", "second", json.dumps(past.tolist())]
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    point = torch.tensor(json.loads(result.stdout.splitlines()[-1]))
    torch.testing.assert_close(point, model.forecast(past, 30).point)


def test_with_timeloom_installed_the_checkpoints_code_is_not_run(tmp_path):
    model, past = small_model(), wavy(1, 1, 40)
    model.save_pretrained(tmp_path)
    for source in tmp_path.glob("*.py"):
        source.write_text("raise SystemExit")
    assert torch.equal(
        AutoModel.from_pretrained(tmp_path).forecast(past, 9).point, model.forecast(past, 9).point
    )


def test_a_newer_format_is_refused(tmp_path):
    small_model().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(
        json.dumps(config | {"format_version": config["format_version"] + 1})
    )
    with pytest.raises(ValueError, match="Upgrade timeloom"):
        AutoModel.from_pretrained(tmp_path)
