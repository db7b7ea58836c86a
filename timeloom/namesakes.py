"""Keep a user's modeling.py, ROS's `launch` or fusepy's `fuse` from standing in for timeloom's packages."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from traceback import walk_stack

from timeloom.errors import TimeloomError

_ROOT = Path(__file__).parents[1]
_NEEDS = {"modeling": [], "pretrain": ["modeling"], "adapt": ["modeling"], "fuse": ["adapt", "modeling"]}
_PACKAGES = ("timeloom", "launch", *_NEEDS)


class _OwnPackages:
    """Answers timeloom's own imports, and a script's import of its own name. Others' go on as usual."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in _PACKAGES:
            return None
        files = (Path(frame.f_code.co_filename) for frame, _ in walk_stack(sys._getframe(1)))
        asker = next((file for file in files if "importlib" not in file.parent.name + file.name), Path())
        is_ours = asker.stem == name or any(asker.is_relative_to(_ROOT / each) for each in _PACKAGES)
        return PathFinder.find_spec(name, [str(_ROOT)]) if is_ours else None


def require_own(package: str) -> None:
    """Stop if the program has already imported something else under a name that `package` needs."""
    for name in (package, *_NEEDS[package]) if package in _NEEDS else ():
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and Path(file).resolve().parent != (_ROOT / name).resolve():
            raise TimeloomError(
                f'{file} was imported as "{name}", which is also the name of a part of timeloom. '
                "Rename it, or import it in another process."
            )


sys.meta_path.insert(0, _OwnPackages())
