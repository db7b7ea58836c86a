"""The script runs in bash, with stand-ins for Slurm's commands and for Python."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from accelerate.commands.launch import _validate_launch_command, launch_command_parser

from launch.cli import main
from launch.commands.slurm import Allocation, slurm_script

STAND_INS = {
    "scontrol": "printf 'first\\nsecond\\n'",
    "srun": 'while [[ $1 == --* ]]; do shift; done; SLURM_NODEID=1 "$@"',
    "python": "printf '%s\\0' \"$@\"",
}


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        (["--zero-stage=0"], (False, None, None)),
        (["--zero-stage=1"], (True, 1, None)),
        ([], (True, 2, None)),
        (["--offload"], (True, 2, "cpu")),
        (["--zero-stage=3"], (True, 3, None)),
        (["--zero-stage=3", "--offload"], (True, 3, "cpu")),
    ],
)
def test_each_node_starts_accelerate_with_the_users_words_intact(
    layout, expected, tmp_path, monkeypatch, capsys
):
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.chdir(tmp_path)
    output = "it's a $(touch ran) {run}\ntouch ran"
    main(["slurm", "--config=tiny", f"--output={output}", "--nodes=2", "--processes-per-node=4", *layout])
    script = capsys.readouterr().out
    assert "#SBATCH --nodes=2\n" in script and "#SBATCH --gpus-per-node=4\n" in script

    slurm = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "both"}
    words = subprocess.check_output(["bash", "-c", script], env=slurm, text=True).split("\0")[:-1]
    assert words[:2] == ["-m", "accelerate.commands.launch"] and not (tmp_path / "ran").exists()
    seen, *_ = _validate_launch_command(launch_command_parser().parse_args(words[2:]))
    assert (seen.num_machines, seen.num_processes, seen.machine_rank, seen.main_process_ip) == (
        2,
        8,
        1,
        "first",
    )
    assert (seen.use_deepspeed, seen.zero_stage, seen.offload_optimizer_device) == expected
    assert seen.training_script_args == ["--config=tiny", f"--output={output}"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--time=tomorrow", "--time takes the form"),
        ("--partition=a b", "--partition must be a plain name"),
        ("--nodes=0", "--nodes must be 1 or more"),
        ("--memory=lots", "--memory takes the form"),
        ("--save-seconds=0", "--save-seconds must be"),
        ("--nodes=997", "cannot be shared equally"),
        ("--set=training.stepz=1", 'Did you mean "steps"'),
    ],
)
def test_a_mistake_shows_before_the_job_is_queued(flag, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["slurm", "--config=tiny", f"--output={tmp_path}", flag])
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


@pytest.mark.parametrize(
    ("time", "seconds"),
    [
        ("24:00:00", 300),
        ("5", 75),
        ("04:30", 75),
        ("0:10:00", 150),
        ("0-1", 300),
        ("0-0:08", 120),
        ("0", 300),
    ],
)
def test_the_signal_leaves_most_of_a_job_for_training(time, seconds):
    assert Allocation("run", 1, 2, 1, False, time).seconds_to_save == seconds


def test_a_larger_model_asks_for_more_memory(tmp_path, capsys):
    def memory(*flags):
        main(["slurm", "--config=tiny", f"--output={tmp_path}", "--cpu", "--processes-per-node=2", *flags])
        return int(re.search(r"#SBATCH --mem=(\d+)G\n", capsys.readouterr().out)[1])

    assert memory() < memory("--set=model=time-tracker-base") < memory("--memory=99G") == 99


@pytest.mark.parametrize(
    ("flags", "the_run", "requeued", "status"),
    [
        ([], "stop_and save; exit 1", True, 1),
        (["--no-requeue"], "stop_and save; exit 1", False, 1),
        ([], "stop_and true; exit 1", False, 1),  # Nothing was saved, so the next job would fare no better.
        ([], "stop_and save; exit 0", False, 0),
        ([], "save; exit 3", False, 3),
    ],
)
def test_only_a_job_that_ran_out_of_time_and_saved_is_requeued(flags, the_run, requeued, status, tmp_path):
    helpers = """
        save() { mkdir -p run/saves/step-1; }
        stop_and() { kill -USR1 $PPID; until [[ -e signalled ]]; do sleep 0.01; done; "$@"; }
    """
    stand_ins = {"scontrol": 'touch "$1"', "scancel": "touch signalled", "srun": helpers + the_run}
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    allocation = Allocation("run", 1, 2, 1, False, "10", requeue=not flags)
    with contextlib.chdir(tmp_path):
        script = slurm_script(allocation, Path("zero2.yaml"), Path("run.py"), [], "run")
    slurm = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "one"}
    assert subprocess.run(["bash", "-c", script], env=slurm, timeout=60).returncode == status
    assert (tmp_path / "requeue").exists() == requeued
