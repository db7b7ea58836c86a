"""Every kind of checkpoint that a command writes, opened in a new process: by timeloom, and without it."""

import json
import os
import subprocess
import sys
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
import torch

from tests.release.write_formats import COMMANDS, FIXTURES, run, write_inputs
from tests.support.fusion import Recent, cycles, quick_fuse
from tests.support.training import REPOSITORY
from timeloom.forecasters.loading import load_model
from timeloom.training.checkpoint import write_checkpoint

BY_TIMELOOM = """
import sys
from timeloom.__main__ import main
for number, model in enumerate(sys.argv[1:]):
    main(["forecast", "numbers.csv", "--horizon", "5", "--model", model, "--output", f"{number}.csv"])
"""
# A None in sys.modules makes an import fail, as it does where the package is not installed.
BY_THE_CARD = """
import json, os, pathlib, sys
sys.modules.update(modeling=None, timeloom=None)
if os.getenv("OLD_TRANSFORMERS"):  # It came without the kernels that today's release brings along.
    sys.modules.update(kernels=None)
import torch
results = {}
for folder in sys.argv[1:]:
    example = pathlib.Path(folder, "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    *start, last = example.strip().splitlines()
    exec("\\n".join(start), names := {"folder_or_hub_id": folder})
    inputs = {name: names[name].tolist() for name in ("past_values", "covariates") if name in names}
    results[folder] = inputs, eval(last, names).tolist()
print(json.dumps(results))
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("commands"))
    with chdir(folder):
        return folder, [folder / run(command, name) for name, command in COMMANDS.items()]


def in_new_process(code, arguments, folder, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def test_each_forecasts_by_the_command(written):
    folder, checkpoints = written
    in_new_process(BY_TIMELOOM, checkpoints, folder, PYTHONPATH=str(REPOSITORY))
    for number, checkpoint in enumerate(checkpoints):
        assert np.isfinite(pd.read_csv(folder / f"{number}.csv")["predictions"]).sum() == 10, checkpoint


@pytest.mark.parametrize(
    ("members", "shown"),
    [(["ets", "theta"], "timeloom forecast"), ({"naive": "naive", "mine": Recent()}, "fuse.load_fused")],
)
def test_a_card_shows_no_example_that_cannot_run(members, shown, tmp_path):
    quick_fuse(cycles(1), members, {"data.stride": 40}, output=tmp_path)
    use = (tmp_path / "README.md").read_text().partition("## Use")[2].partition("##")[0]
    assert [way for way in ("AutoModel", "timeloom forecast", "fuse.load_fused") if way in use] == [shown]


def test_each_cards_example_runs_with_transformers_alone(written):
    """OLD_TRANSFORMERS may name a folder that holds another release of it, as .ci/run does."""
    folder, checkpoints = written
    checkpoints = [each for each in checkpoints if each.is_dir()]
    for name in ("covariates", "dualweaver", "graph"):  # Three steps of adapting may not be kept. These were.
        write_checkpoint(load_model(FIXTURES / "v2/checkpoints" / name), folder / f"stored-{name}")
        checkpoints.append(folder / f"stored-{name}")
    places = {"HF_MODULES_CACHE": str(folder / "modules"), "PYTHONPATH": os.getenv("OLD_TRANSFORMERS", "")}
    results = json.loads(in_new_process(BY_THE_CARD, checkpoints, folder, **places).splitlines()[-1])
    for checkpoint in checkpoints:
        inputs, point = results[str(checkpoint)]
        inputs = {name: torch.tensor(values) for name, values in inputs.items()}
        expected = load_model(checkpoint).forecast(prediction_length=24, **inputs).point.detach()
        np.testing.assert_allclose(point, expected, rtol=1e-3, atol=1e-3, err_msg=str(checkpoint))
