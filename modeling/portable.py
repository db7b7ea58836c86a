"""Copy a model's source into its checkpoint, in the flat layout that transformers loads remote code from."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

_OWN_IMPORT = re.compile(r"^from (modeling\.[\w.]+) import", re.MULTILINE)


def export_code(model_class: Any, folder: Path) -> dict[str, str]:
    """Write the class's module and all that it imports from this package. Returns the config's `auto_map`."""
    folder.mkdir(parents=True, exist_ok=True)
    sources: dict[str, str] = {}
    pending = [model_class.__module__]
    while pending:
        module = pending.pop()
        if module not in sources:
            sources[module] = inspect.getsource(sys.modules[module])
            pending += _OWN_IMPORT.findall(sources[module])
    for module, source in sources.items():
        flat = _OWN_IMPORT.sub(lambda found: f"from .{_flat_name(found[1])} import", source)
        (folder / f"{_flat_name(module)}.py").write_text(flat, encoding="utf-8")
    classes = {"AutoConfig": model_class.config_class, "AutoModel": model_class}
    return {auto: f"{_flat_name(kind.__module__)}.{kind.__name__}" for auto, kind in classes.items()}


def _flat_name(module: str) -> str:
    return module.replace(".", "_")
