"""`import timeloom`, also beside other files that have the names of its packages."""

import os
import subprocess
import sys

import pytest

from tests.support.training import REPOSITORY

NAMES = ("modeling", "pretrain", "adapt", "fuse", "launch")
TRAP = "open('ran', 'w')\n"


def run(folder, *words, path=()):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, REPOSITORY]))}
    return subprocess.run(
        [sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True
    )


def test_importing_loads_nothing_slow(tmp_path):
    code = "import sys, timeloom; print(*{'numpy', 'pandas', 'torch', 'fuse', 'adapt'} & set(sys.modules))"
    assert run(tmp_path, "-c", code).stdout == "\n"


def test_every_stage_is_reached_from_a_script_among_namesakes(tmp_path):
    for name in NAMES:
        (tmp_path / f"{name}.py").write_text(TRAP)
    (tmp_path / "pretrain.py").write_text(
        "from timeloom import Forecaster, pretrain, train, adapt, fuse, auto\n"
        "print(*(stage.__name__ for stage in (pretrain, train, adapt, fuse, auto)))\n"
        "print(Forecaster.from_pretrained().predict([1.0] * 9, 2).round(2).tolist())\n"
    )
    result = run(tmp_path, "pretrain.py")
    assert result.stdout == "pretrain train_from_scratch adapt fuse auto\n[[[1.0, 1.0]]]\n", result.stderr
    assert not (tmp_path / "ran").exists()


def test_the_command_runs_behind_other_packages(tmp_path):
    (tmp_path / "site/launch").mkdir(parents=True)
    for name in ("launch/__init__.py", "fuse.py"):
        (tmp_path / "site" / name).write_text(TRAP)
    result = run(tmp_path, "-m", "timeloom", "fuse", "--help", path=[tmp_path / "site"])
    assert "--with-zoo" in result.stdout and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "use"), [("modeling", "Forecaster.from_pretrained('bundled-v1')"), ("adapt", "fuse")]
)
def test_a_namesake_that_the_user_imported_stays_theirs_and_is_named(name, use, tmp_path):
    (tmp_path / f"{name}.py").write_text("mine = 7")
    result = run(tmp_path, "-c", f"import timeloom, {name}; print({name}.mine); timeloom.{use}")
    assert result.stdout == "7\n"
    assert f'{name}.py was imported as "{name}"' in result.stderr.splitlines()[-1]
