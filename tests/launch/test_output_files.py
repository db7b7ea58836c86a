from argparse import Namespace
from pathlib import Path

import pytest

from launch.outputs import check_outputs
from timeloom.errors import TimeloomError


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()
    for name in ("in.csv", "my.onnx", "run/config.json", "run/model.safetensors", "run/scores.json"):
        Path(name).write_text("kept")
    Path("soft.csv").symlink_to("in.csv")
    Path("hard.csv").hardlink_to("in.csv")
    Path("locked.csv").touch(0o444)


@pytest.mark.parametrize(
    ("output", "others", "problem"),
    [
        ("soft.csv", {"file": "in.csv"}, "the input in.csv"),
        ("hard.csv", {"holidays": Path("in.csv")}, "the input in.csv"),
        ("my.onnx", {"model": ["naive", "mine=my.onnx"]}, "the input my.onnx"),
        ("run/config.json", {"model": "run"}, "the checkpoint run"),
        ("new.png", {"plot": "run/../new.png"}, "the --output file"),
        ("locked.csv", {}, "read-only"),
        ("run", {}, "is a folder"),
    ],
)
def test_an_output_that_would_lose_something_is_refused(output, others, problem):
    with pytest.raises(TimeloomError, match=problem):
        check_outputs(Namespace(**{"output": output, "plot": None} | others), "--output", "--plot")


def test_redirected_standard_input_is_an_input(monkeypatch):
    with Path("in.csv").open() as file, pytest.raises(TimeloomError, match="standard input"):
        monkeypatch.setattr("sys.stdin", file)
        check_outputs(Namespace(file="-", output="in.csv"), "--output")


def test_an_earlier_output_beside_a_model_may_be_replaced_but_no_file_of_a_folder_that_is_read():
    arguments = Namespace(file="-", model="run", note="x" * 999, json="run/scores.json", output="-")
    check_outputs(arguments, "--json", "--output")
    with pytest.raises(TimeloomError, match="the input"):
        check_outputs(arguments, "--json", inputs=["run"])


def test_the_files_of_an_output_folder_are_checked():
    with pytest.raises(TimeloomError, match="the input"):
        check_outputs(Namespace(file="in.csv", output="."), written=[Path("in.csv")])
