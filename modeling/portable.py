"""Copy a model's source into its checkpoint, in the flat layout that transformers loads remote code from."""

import inspect
import re
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from transformers import CONFIG_MAPPING, MODEL_MAPPING

from modeling.own_code import SUBMODULES, OwnClass, flat_name

IS_INSTALLED = __name__ == "modeling.portable"  # Else this is a checkpoint's copy, run by transformers.

_OWN_IMPORT = re.compile(r"^from ((?:modeling|timeloom)\.[\w.]+) import", re.MULTILINE)
_ALL_FILES = "\n\nif False:  # Some releases of transformers copy only the files that this one names.\n"
_ENTRY = "modeling_auto"
_AUTO_CLASSES = '''\
"""What transformers' Auto classes load."""\n\nfrom .{module} import {name} as Model


class {name}Config(Model.config_class):
    model_type = {model_type!r}


class {name}(Model):
    config_class = {name}Config
'''


def export_code(model: Any, folder: Path) -> None:
    """Write the files that run `model` without timeloom, and name them in its config."""
    own = own_sources(model)
    for key in ("auto_map", "own_code"):
        vars(model.config).pop(key, None)
    if any(each.fault for each in own_classes(model)):  # It is registered, and loads wherever that is so.
        return
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (_with_own(model, own) if own else _of_timeloom(model)).items():
        (folder / name).write_text(text, encoding="utf-8")


def own_classes(model: Any) -> list[OwnClass]:
    """Those of the user's that `model` is or holds."""
    names = (getattr(getattr(each, "config", None), "model_class", None) for each in model.modules())
    return [name for name in names if isinstance(name, OwnClass)]


def own_sources(model: Any) -> dict[str, str]:
    """The text of the user's files that `model` needs, by name. Raises if they cannot be saved."""
    sources: dict[str, str] = {}
    for own in own_classes(model):
        if own.fault and registered_class(own.kind.config_class.model_type) is not own.kind:
            raise ValueError(
                f"the code of {own.kind.__name__} cannot be saved with it: {own.fault}. Put the class and "
                "all that it uses in a file such as my_models.py, and import it from there."
            )
        for name, text in own.sources.items():
            if sources.setdefault(name, text) != text or name.removesuffix(".py") in (*library(), _ENTRY):
                raise ValueError(f"a checkpoint cannot hold two files called {name}. Rename yours.")
    return sources


def registered_class(model_type: Any) -> Any:
    """The model that transformers' Auto classes give for it, or None."""
    return MODEL_MAPPING.get(CONFIG_MAPPING[model_type], None) if model_type in CONFIG_MAPPING else None


@cache
def library() -> dict[str, str]:
    """Every module of this package, by its flat name. A user's code may import any of them."""
    root = Path(__file__).parent
    parts = (path.relative_to(root.parent).with_suffix("").parts for path in sorted(root.rglob("*.py")))
    modules = (".".join(each).removesuffix(".__init__") for each in parts if all(map(str.isidentifier, each)))
    return {flat_name(module): module for module in modules}


def _of_timeloom(model: Any) -> dict[str, str]:
    classes = {"AutoConfig": model.config_class, "AutoModel": type(model)}
    needs = {kind.__module__: _needs(kind.__module__) for kind in classes.values()}
    model.config.auto_map = {
        auto: f"{flat_name(kind.__module__)}.{kind.__name__}" for auto, kind in classes.items()
    }
    return {
        f"{flat_name(module)}.py": _flat(module)
        + _naming(map(flat_name, needs.get(module, set()) - {module}))
        for module in set().union(*needs.values())
    }


def _with_own(model: Any, own: dict[str, str]) -> dict[str, str]:
    """Its Auto classes are new ones, since transformers tells models apart by the class of their config."""
    reference = getattr(model.config, "model_class", None)
    module, name = (reference or f"{flat_name(type(model).__module__)}.{type(model).__name__}").split(".")
    modules = {*library().values(), *([] if reference else _needs(type(model).__module__))}
    files = {f"{flat_name(each)}.py": _flat(each) for each in modules} | own
    entry = _AUTO_CLASSES.format(module=module, name=name, model_type=model.config.model_type)
    model.config.own_code = sorted(own)
    model.config.auto_map = {"AutoConfig": f"{_ENTRY}.{name}Config", "AutoModel": f"{_ENTRY}.{name}"}
    return files | {f"{_ENTRY}.py": entry + _naming(each.removesuffix(".py") for each in files)}


def _naming(modules: Iterable[str]) -> str:
    lines = "".join(f"    from .{module} import *\n" for module in sorted(modules))
    return lines and _ALL_FILES + lines


def _needs(module: str) -> set[str]:
    """A module, and every one of timeloom's that it imports."""
    found, pending = set(), [module]
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += _OWN_IMPORT.findall(_source(name))
    return found


def _flat(module: str) -> str:
    text = _OWN_IMPORT.sub(lambda found: f"from .{flat_name(found[1])} import", _source(module))
    return text + SUBMODULES * hasattr(import_module(module), "__path__")


@cache
def _source(module: str) -> str:
    return inspect.getsource(import_module(module))
