"""Copy a model's source into its checkpoint, in the flat layout that transformers loads remote code from."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

_OWN_IMPORT = re.compile(r"^from ((?:modeling|timeloom)\.[\w.]+) import", re.MULTILINE)
_ALL_FILES = "\n\nif False:  # Some releases of transformers copy only the files that this one names.\n"


def export_code(model_class: Any, folder: Path) -> dict[str, str]:
    """Write the class's module and all that it imports from timeloom. Returns the config's `auto_map`."""
    folder.mkdir(parents=True, exist_ok=True)
    classes = {"AutoConfig": model_class.config_class, "AutoModel": model_class}
    needs = {kind.__module__: _sources(kind.__module__) for kind in classes.values()}
    for module, source in {name: text for each in needs.values() for name, text in each.items()}.items():
        flat = _OWN_IMPORT.sub(lambda found: f"from .{_flat_name(found[1])} import", source)
        if others := sorted(needs.get(module, {}).keys() - {module}):
            flat += _ALL_FILES + "".join(f"    from .{_flat_name(other)} import *\n" for other in others)
        (folder / f"{_flat_name(module)}.py").write_text(flat, encoding="utf-8")
    return {auto: f"{_flat_name(kind.__module__)}.{kind.__name__}" for auto, kind in classes.items()}


def _sources(module: str) -> dict[str, str]:
    """The text of a module, and of every one of timeloom's that it needs."""
    sources, pending = {}, [module]
    while pending:
        if (name := pending.pop()) not in sources:
            sources[name] = inspect.getsource(import_module(name))
            pending += _OWN_IMPORT.findall(sources[name])
    return sources


def _flat_name(module: str) -> str:
    return module.replace(".", "_")
