import re
import sys

import torch

from launch.cli import main


def test_doctor_gives_versions_and_the_reason_for_each_no(monkeypatch, tmp_path, capsys):
    def import_fails(name):
        raise RuntimeError("no driver")

    (tmp_path / "sbatch").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr("launch.processes.find_spec", lambda name: object())
    monkeypatch.setattr("launch.processes.import_module", import_fails)
    main(["doctor"])
    found = dict(re.findall(r"^  (.+?)  +(.+)$", capsys.readouterr().out, re.MULTILINE))
    assert torch.__version__.startswith(found["torch"])
    assert (found["Slurm jobs"], found["training.compile"]) == ("yes", "no: it needs a C++ compiler")
    assert ("no driver" if sys.platform == "linux" else "needs Linux") in found["ZeRO 1, 2 and 3"]
