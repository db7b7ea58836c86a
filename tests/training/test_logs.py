import json
import logging
import struct

import pytest

from tests.support.training import logged, train_small
from timeloom.errors import TimeloomError
from timeloom.training import logs
from timeloom.training.config import TrainingConfig


def test_a_line_gives_no_validation_loss_of_an_earlier_step(monkeypatch, caplog):
    monkeypatch.setattr(logs, "_SECONDS_BETWEEN_LINES", -1)
    run = logs.RunLog(TrainingConfig(steps=2, progress=True), resumed_step=0, is_main=True)
    with caplog.at_level(logging.INFO, logs.logger.name):
        run.record(1, {"validation_loss": 0.5})
        run.record(2, {"loss": 0.25})
    assert caplog.messages == ["step 1: validation loss 0.5000", "step 2: loss 0.2500"]


@pytest.fixture
def wandb(tmp_path, monkeypatch):
    """The real client, offline."""
    folders = {f"{name}_DIR": str(tmp_path / "home") for name in ("CONFIG", "CACHE", "DATA")}
    for name, value in (folders | {"MODE": "offline", "ERROR_REPORTING": "false", "CONSOLE": "off"}).items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    client = pytest.importorskip("wandb")
    client.setup(client.Settings(x_disable_stats=True, x_disable_meta=True, disable_git=True))
    yield client
    client.teardown()


def sessions_in(output):
    """The run and the history of each file that `wandb sync` would send. They are LevelDB logs."""
    from wandb.proto.wandb_internal_pb2 import Record

    for file in sorted(output.glob("wandb/offline-run-*/*.wandb"), key=lambda file: file.stat().st_mtime_ns):
        data, at, records = file.read_bytes(), 7, []
        assert len(data) < 2**15  # One block, so that no record is split.
        while at < len(data):
            _, size, _ = struct.unpack_from("<IHB", data, at)
            records.append(Record.FromString(data[at + 7 : (at := at + 7 + size)]))
        rows = (each.history.item for each in records if each.HasField("history"))
        history = [{i.key or i.nested_key[0]: json.loads(i.value_json) for i in row} for row in rows]
        yield next(each.run for each in records if each.HasField("run")), history


def test_wandb_gets_the_project_the_name_the_recipe_and_one_id_across_a_resume(wandb, tmp_path):
    for steps in (2, 3):
        train_small(tmp_path / "wide", steps=steps, trackers=("wandb",))
    train_small(tmp_path / "other", steps=1, trackers=("wandb",), project="paper", run_name="ablation")
    wandb.teardown()
    (first, before), (resumed, after) = sessions_in(tmp_path / "wide")
    [(other, _)] = sessions_in(tmp_path / "other")
    assert first.run_id == resumed.run_id != other.run_id
    names = [(run.project, run.display_name) for run in (first, resumed, other)]
    assert names == [("timeloom", "wide"), ("timeloom", "wide"), ("paper", "ablation")]
    recipe = {each.key: json.loads(each.value_json) for each in resumed.config.update}
    assert (recipe["model"]["hidden_size"], recipe["training"]["steps"]) == (12, 3)
    losses = [(row["_step"], row["loss"]) for row in before + after]
    assert losses == list(enumerate(logged(tmp_path / "wide", "loss"), 1))


def test_a_project_that_wandb_refuses_is_named_before_training(wandb, tmp_path):
    with pytest.raises(TimeloomError, match=r"Invalid project name.*training\.project"):
        train_small(tmp_path / "run", trackers=("wandb",), project="my/paper")
