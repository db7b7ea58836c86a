"""Import a package's public names on first use, so that `--help` loads neither torch nor pandas."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from timeloom.namesakes import require_own


def on_first_use(package: str, **homes: str) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `homes` gives each name's submodule, or else its "module:name"."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, _, attribute = homes[name].partition(":")
        module = module if attribute else f"{package}.{module}"
        require_own(module.partition(".")[0])
        return getattr(import_module(module), attribute or name)

    return find
