import json
import sys
import time

import psutil
import pytest
import torch

from launch.cli import main
from pretrain import pretrain
from tests.support.training import finish, free_port, small_recipe, start, weights_in
from timeloom.recipes import dump_recipe

# The rate is constant, so that runs of different lengths take the same first steps.
RECIPE = small_recipe(schedule="trapezoid", decay_fraction=0, save_every=2, keep_saves=1)


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "small.yaml").write_text(dump_recipe(RECIPE))
    return [f"--config={tmp_path / 'small.yaml'}", f"--output={tmp_path / 'run'}"]


def test_a_killed_launcher_takes_its_ranks_along_and_another_zero_stage_resumes(flags, tmp_path):
    pytest.importorskip("deepspeed")
    launcher = start("-m", "launch", "pretrain", *flags, "--zero-stage=3", "--processes=2", "--steps=100000")
    try:
        while not list(tmp_path.glob("run/saves/step-*")):
            assert launcher.poll() is None, launcher.stderr.read()
            time.sleep(0.05)
        ranks = psutil.Process(launcher.pid).children()
    finally:
        launcher.kill()
    launcher.communicate(timeout=120)  # The pipes close only when the ranks are gone too.
    assert len(ranks) == 2

    steps = max(int(save.name.removeprefix("step-")) for save in tmp_path.glob("run/saves/step-*")) + 2
    options = ["--use_deepspeed", "--zero_stage", 2, "--num_processes", 2, "--main_process_port", free_port()]
    output, errors = finish(
        start("-m", "accelerate.commands.launch", *options, "pretrain/run.py", *flags, "--steps", steps)
    )
    assert output.count(f"{steps} steps") == errors.count("Resuming from") == 1
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (metrics["processes"], metrics["zero_stage"]) == (2, 2)
    expected = pretrain(RECIPE, None, {"training.steps": steps}).model.state_dict()
    torch.testing.assert_close(weights_in(tmp_path / "run"), expected, rtol=0, atol=2e-5)


def test_without_deepspeed_it_says_so_and_trains_in_one_process(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("launch.processes.find_spec", lambda name: None)
    main(["pretrain", *flags, "--zero-stage=2"])
    reason = "it is not installed" if sys.platform == "linux" else "it needs Linux"
    assert f"DeepSpeed cannot run: {reason}" in capsys.readouterr().err
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (metrics["step"], metrics["processes"], metrics["zero_stage"]) == (4, 1, 0)


def test_a_dry_run_prints_the_plan_and_writes_nothing(flags, tmp_path, capsys):
    main(["pretrain", *flags, "--dry-run", "--processes=4"])
    printed = capsys.readouterr().out
    assert "12 a step, 48 in all" in printed and "of 4" in printed and "ZeRO 3" in printed
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--processes=3", "shared equally by 3"),
        ("--processes=0", "1 or more"),
        ("--offload", "needs --zero-stage"),
    ],
)
def test_an_impossible_layout_is_refused_before_any_process_starts(flags, flag, message, capsys):
    with pytest.raises(SystemExit):
        main(["pretrain", *flags, flag])
    assert message in capsys.readouterr().err
