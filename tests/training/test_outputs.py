import pytest

from timeloom import TimeloomError
from timeloom.training.checkpoint import MARKER
from timeloom.training.outputs import claim_run

RECIPE = {"method": "lora", "lora": {"rank": 8}, "training": {"steps": 10}}


@pytest.fixture
def used(tmp_path):
    claim_run(tmp_path, "adapt", RECIPE)
    (tmp_path / "config.json").write_text("{}")
    return tmp_path


@pytest.mark.parametrize("command", ["pretrain", "train", "fuse", "auto"])
def test_another_command_is_refused(used, command):
    with pytest.raises(TimeloomError, match="a run of `timeloom adapt`"):
        claim_run(used, command, accept_changes=True)


def test_a_run_may_grow_longer_and_other_changes_must_be_accepted(used):
    claim_run(used, "adapt", RECIPE | {"training": {"steps": 20}})
    changed = RECIPE | {"lora": {"rank": 4}}
    with pytest.raises(TimeloomError, match=r"lora\.rank: 8 -> 4\n.*--accept-changes"):
        claim_run(used, "adapt", changed, accept_changes=False)
    claim_run(used, "adapt", changed, accept_changes=True)
    claim_run(used, "adapt", changed)
    with pytest.raises(TimeloomError, match="method: lora -> head"):
        claim_run(used, "adapt", changed | {"method": "head"}, fixed=["method"], accept_changes=True)


def test_a_run_that_wrote_nothing_leaves_its_folder_free(tmp_path):
    claim_run(tmp_path, "adapt", RECIPE)
    claim_run(tmp_path, "train")
    assert '"train"' in (tmp_path / MARKER).read_text()


def test_a_version_1_folder_is_known_by_its_files(tmp_path):
    for name, text in {MARKER: "", "config.json": "{}", "recipe.yaml": "method: lora"}.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(TimeloomError, match="a run of `timeloom adapt`"):
        claim_run(tmp_path, "fuse")
    with pytest.raises(TimeloomError, match="method: lora -> head"):
        claim_run(tmp_path, "adapt", RECIPE | {"method": "head"})
    claim_run(tmp_path, "adapt", RECIPE)
