"""Whatever goes wrong, what was saved stays whole, and the same command goes on from it."""

import itertools
import json
import multiprocessing
import resource
import shutil
import signal
from dataclasses import replace

import pytest
import torch

from tests.support.training import (
    SHORT_RUN,
    SMALL_MODEL,
    Waves,
    logged,
    run_until_killed,
    train_small,
    weights_in,
)
from timeloom.errors import TimeloomError
from timeloom.forecasters.loading import load_model
from timeloom.migrations import FORMAT_VERSION
from timeloom.training.architectures import build_model
from timeloom.training.loop import TrainingDiverged, train

SAVED = {"steps": 2, "save_every": 1}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def save_names(folder):
    return sorted(path.name for path in (folder / "saves").iterdir())


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    train_small(folder, **SAVED)
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def train_with_noise(output):
    """Random numbers in the forward pass must repeat as well."""
    model = build_model(SMALL_MODEL)
    model.norm.register_forward_hook(lambda norm, _, hidden: torch.dropout(hidden, 0.3, norm.training))
    train(model, Waves, replace(SHORT_RUN, **SAVED, keep_saves=1, average_decay=0.5), output=output)


def test_a_kill_at_any_moment_resumes_to_the_same_bits(tmp_path):
    train_with_noise(tmp_path / "straight")
    for moment in itertools.count(1, 13):
        folder, events = tmp_path / str(moment), itertools.count()
        if not run_until_killed(
            lambda f=folder: train_with_noise(f), lambda *_, e=events, m=moment: next(e) == m
        ):
            break
        for checkpoint in (folder, *folder.glob("saves/step-*")):
            if checkpoint != folder or (folder / "config.json").exists():
                load_model(checkpoint)
        train_with_noise(folder)
        torch.testing.assert_close(weights_in(folder), weights_in(tmp_path / "straight"), rtol=0, atol=0)
        assert logged(folder, "loss") == logged(tmp_path / "straight", "loss")
        assert not list(folder.rglob("*.partial*"))
    assert moment > 100


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_saves_the_step_in_hand_and_exits(tmp_path, number, ending):
    earlier_handler = signal.getsignal(number)
    with pytest.raises(ending):
        train_small(tmp_path, lambda step: step == 2 and signal.raise_signal(number))
    assert save_names(tmp_path) == ["step-0000002"] and not (tmp_path / "config.json").exists()
    assert signal.getsignal(number) is earlier_handler


def test_a_finished_run_takes_no_step_and_a_longer_one_goes_on_and_prunes(finished, caplog):
    before, steps = contents(finished), []
    train_small(finished, steps.append, **SAVED)
    assert (steps, contents(finished)) == ([], before)
    with caplog.at_level("INFO"):
        train_small(finished, steps.append, steps=4, save_every=1)
    assert (steps, save_names(finished)) == ([3, 4], ["step-0000003", "step-0000004"])
    assert "training.steps: 2 -> 4" in caplog.text


def test_a_save_is_a_checkpoint_with_no_pickle_in_it(original):
    suffixes = {path.suffix for path in contents(original / "saves")}
    assert suffixes == {".json", ".safetensors", ".py", ".md", ".yaml"}
    loaded = load_model(original / "saves" / "step-0000002").state_dict()
    torch.testing.assert_close(loaded, weights_in(original), rtol=0, atol=0)
    assert "trust_remote_code=True" in (original / "README.md").read_text()


def test_the_weights_are_as_readable_as_any_new_file(original, tmp_path):
    (tmp_path / "new").touch()
    assert {path.stat().st_mode for path in original.rglob("*.safetensors")} == {
        (tmp_path / "new").stat().st_mode
    }


def test_a_changed_recipe_is_spelled_out_and_needs_consent(finished):
    before = contents(finished)
    with pytest.raises(TimeloomError, match=r"(?s)training.learning_rate: 0.003 -> 0.01.*--accept-changes"):
        train_small(finished, steps=3, learning_rate=0.01)
    with pytest.raises(TimeloomError, match=r"(?s)adamw -> muon.*cannot change"):
        train_small(finished, optimizer="muon", accept_changes=True)
    assert contents(finished) == before
    train_small(finished, steps=3, learning_rate=0.01, average_decay=0.9, accept_changes=True)
    assert logged(finished, "learning_rate")[-1] == pytest.approx(0.01 / 4)


def test_a_full_disk_leaves_the_last_save_and_the_checkpoint_whole(finished):
    before, limits = contents(finished / "saves"), resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))

    with pytest.raises(TimeloomError, match=r"saves could not be written.*Free some space"):
        try:
            train_small(finished, fill_the_disk, steps=3, keep_saves=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(finished / "saves") == before
    load_model(finished)
    assert train_small(finished, steps=3).progress.step == 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda hidden: hidden * torch.nan, "loss is nan"),
        (lambda h: h + (h - h).sqrt(), "gradient's norm is nan"),
    ],
)
def test_a_nan_stops_the_run_and_is_never_saved(finished, spoil, message):
    before, model = contents(finished), build_model(SMALL_MODEL)
    model.norm.register_forward_hook(lambda _, __, hidden: spoil(hidden))
    with pytest.raises(TrainingDiverged, match=f"{message} at step 3.*step 2 .* is intact"):
        train(model, Waves, replace(SHORT_RUN, save_every=1), output=finished, recipe={"model": SMALL_MODEL})
    assert contents(finished) == before


@pytest.mark.parametrize("name", ["state/state.json", "state/shard-*", "model.safetensors"])
@pytest.mark.parametrize("is_lost", [False, True])
def test_a_damaged_save_is_named_and_the_one_before_serves(finished, name, is_lost):
    expected, save = weights_in(finished), finished / "saves" / "step-0000002"
    file = next(save.glob(name))
    file.unlink() if is_lost else file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(TimeloomError, match=r"step-0000002 is damaged.*delete it"):
        train_small(finished, **SAVED)
    shutil.rmtree(save)
    torch.testing.assert_close(train_small(finished, **SAVED).model.state_dict(), expected, rtol=0, atol=0)


def test_a_save_in_a_newer_format_is_refused(finished):
    (finished / "saves" / "step-0000002" / "state" / "state.json").write_text(
        json.dumps({"format_version": FORMAT_VERSION + 1})
    )
    with pytest.raises(TimeloomError, match="Upgrade timeloom"):
        train_small(finished, **SAVED)


def test_other_peoples_files_and_a_finished_model_are_never_overwritten(finished, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "recipe.yaml").write_text("mine")
    shutil.rmtree(finished / "saves")
    before = contents(tmp_path)
    faults = {"mine": "holds other files", "mine/recipe.yaml": "is a file", "run": "no save to resume from"}
    for output, message in faults.items():
        with pytest.raises(TimeloomError, match=message):
            train_small(tmp_path / output)
    assert contents(tmp_path) == before


def test_a_second_run_cannot_enter_a_folder_in_use(tmp_path):
    def second_run():
        with pytest.raises(TimeloomError, match="another run is writing"):
            train_small(tmp_path)

    child = multiprocessing.get_context("fork").Process(target=second_run)
    train_small(tmp_path, lambda step: step == 2 and (child.start(), child.join()), **SAVED)
    assert child.exitcode == 0
