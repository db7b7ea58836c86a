import pytest

from timeloom import TimeloomError
from timeloom.training.checkpoint import MARKER, publishing
from timeloom.training.saves import claim_run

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


def test_files_that_are_written_again_keep_their_modes_and_a_read_only_one_stops_all(tmp_path):
    files = [tmp_path / "forecast.csv", tmp_path / "model/config.json"]

    def publish(text):
        with publishing(tmp_path) as stage:
            (stage / "model").mkdir()
            for file in files:
                (stage / file.relative_to(tmp_path)).write_text(text)

    publish("first")
    modes = {files[0]: 0o600, files[1]: 0o640, tmp_path / "model": 0o700}
    for path, mode in modes.items():
        path.chmod(mode)
    publish("second")
    assert {path: path.stat().st_mode & 0o777 for path in modes} == modes
    files[1].chmod(0o400)
    with pytest.raises(TimeloomError, match="read-only"):
        publish("third")
    assert [file.read_text() for file in files] == ["second", "second"]


def test_a_version_1_folder_is_known_by_its_files(tmp_path):
    for name, text in {MARKER: "", "config.json": "{}", "recipe.yaml": "method: lora"}.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(TimeloomError, match="a run of `timeloom adapt`"):
        claim_run(tmp_path, "fuse")
    with pytest.raises(TimeloomError, match="method: lora -> head"):
        claim_run(tmp_path, "adapt", RECIPE | {"method": "head"})
    claim_run(tmp_path, "adapt", RECIPE)
