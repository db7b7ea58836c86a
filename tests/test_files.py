import os
import signal
import stat
import subprocess
import sys

import pytest

from timeloom.errors import TimeloomError
from timeloom.files import replacing, write_text

WRITER = """
import sys
from timeloom.files import replacing
with replacing(sys.argv[1]) as temporary:
    temporary.write_text("theirs")
    print(temporary.name, flush=True)
    input()
"""


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, mode):
    (path := tmp_path / "out.csv").write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert mode_of(temporary) == 0o600
    assert (path.read_text(), mode_of(path)) == ("new", mode)
    assert path.stat().st_mtime > 0


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_text(tmp_path / "new", "")
    assert mode_of(tmp_path / "new") == mode_of(tmp_path / "usual")


def test_a_read_only_file_stays(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    path.chmod(0o444)
    with pytest.raises(TimeloomError, match="read-only"):
        write_text(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_the_next_write_clears_a_killed_runs_file_and_never_a_live_runs(tmp_path):
    path, pipes = tmp_path / "out [1].csv", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], text=True, **pipes) as writer:
        partial = tmp_path / writer.stdout.readline().strip()
        write_text(path, "ours")
        assert partial.read_text() == "theirs"
        writer.send_signal(signal.SIGKILL)
    (tmp_path / f".out [1].{writer.pid}.partial.csv").touch()  # As release 0.1 named it.
    write_text(path, "ours")
    assert list(tmp_path.iterdir()) == [path]


def test_another_machines_file_is_cleared_only_once_it_is_old(tmp_path):
    recent, old = (tmp_path / f".out.99999999{digit}@elsewhere.partial.csv" for digit in (1, 2))
    recent.touch()
    old.touch()
    os.utime(old, (0, 0))
    write_text(tmp_path / "out.csv", "")
    assert recent.exists() and not old.exists()
