"""Gather the source of a user's own model class, as flat files that import each other.

A module is taken whole, with the user's other files that it imports. Of a script or a notebook, only the
definitions that the class needs are taken, so that loading a checkpoint never repeats its training.
"""

import ast
import symtable
import sys
import tokenize
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any, Self

PACKAGES = ("modeling", "timeloom", "pretrain", "adapt", "fuse", "launch")
MAIN = "__main__"
# Ends the copy of a package, whose modules now lie beside it.
SUBMODULES = """

def __getattr__(name):
    from importlib import import_module, util

    if util.find_spec(f"{__name__}_{name}") is None:
        raise AttributeError(name)
    return import_module(f"{__name__}_{name}")
"""


class OwnClass(str):
    """A class's name in a config, such as "my_models.MyTracker", which in memory also leads to the class.

    `sources` is the text of each of its files by name, and `fault` says why there is none.
    """

    kind: Any
    sources: dict[str, str]
    fault: str | None

    @classmethod
    def of(cls, kind: type) -> Self:
        package = sys.modules.get(kind.__module__.partition(".")[0])
        saved = getattr(package, "__dict__", {}).get("own_sources")  # It was loaded from a checkpoint.
        module = kind.__module__.partition(".")[2] if saved else flat_name(kind.__module__)
        own = cls(f"{module}.{kind.__name__}")
        own.kind, own.sources, own.fault = kind, {}, None
        try:
            own.sources = saved or _gather(kind)
        except (OSError, SyntaxError, ValueError) as error:  # It can still be trained and used in memory.
            own.fault = str(error)
        return own

    def __deepcopy__(self, _: Any) -> Self:
        return self


def flat_name(module: str) -> str:
    return "defined_in_main" if module == MAIN else module.replace(".", "_")


def _gather(kind: type) -> dict[str, str]:
    if "." in kind.__qualname__:
        raise ValueError("it is defined inside a function or another class")
    home = kind.__module__.partition(".")[0]
    sources, pending = {}, [kind.__module__]

    def copied(module: str) -> bool:
        if is_own := _is_own(module, home):
            pending.append(module)
        return is_own or (module.partition(".")[0] == "modeling" and _find(module) is not None)

    while pending:
        if (module := pending.pop()) not in sources:
            text, package = _read_main(kind) if module == MAIN else _read_module(module)
            sources[module] = _with_flat_imports(text, package, copied) + SUBMODULES * (package == module)
    files = {f"{flat_name(module)}.py": text for module, text in sources.items()}
    if len({name.lower() for name in files}) < len(sources):
        raise ValueError(f"two of {', '.join(sorted(sources))} would be saved under one name")
    return files


def _find(module: str) -> ModuleSpec | None:
    """Imports nothing."""
    if module in sys.modules:
        return getattr(sys.modules[module], "__spec__", None)
    parent, _, name = module.rpartition(".")
    if not parent:
        return find_spec(module)
    places = getattr(_find(parent), "submodule_search_locations", None)
    return PathFinder.find_spec(name, list(places)) if places else None


def _is_own(module: str, home: str) -> bool:
    """Whether it is in the model's package `home`, or else is source that no installed package gave."""
    top = module.partition(".")[0]
    if top in (*PACKAGES, *sys.stdlib_module_names, MAIN) or (spec := _find(module)) is None:
        return False
    if not (spec.origin.endswith(".py") if spec.origin else spec.submodule_search_locations):
        return False
    folders = Path(spec.origin or next(iter(spec.submodule_search_locations or ()))).parts
    is_installed = "site-packages" in folders or "dist-packages" in folders
    return top == home or not (is_installed or any(metadata.distributions(name=top)))


def _read_module(module: str) -> tuple[str, str]:
    """Its text, and the package that its relative imports start from."""
    if (spec := _find(module)) is None:
        raise ValueError(f"its module, {module}, has no file")
    package = module if spec.submodule_search_locations is not None else module.rpartition(".")[0]
    if spec.origin is None:  # A folder with no __init__.py.
        return "", package
    with tokenize.open(spec.origin) as file:
        return file.read(), package


def _with_flat_imports(text: str, package: str, copied: Callable[[str], bool]) -> str:
    """Rewrite each import of a module that is `copied`. All else stays as it was written."""
    lines = text.encode().splitlines(keepends=True)
    imports = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]
    for node in sorted(imports, key=lambda node: (node.lineno, node.col_offset), reverse=True):
        flat = [_flat_import(node, alias, package, copied) for alias in node.names]
        if any(flat):
            parts = (new or _alone(node, alias) for new, alias in zip(flat, node.names, strict=True))
            first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
            before, after = lines[first][: node.col_offset], lines[last][node.end_col_offset :]
            separator = b"; " if before.strip() else b"\n" + before
            lines[first : last + 1] = [before + separator.join(map(str.encode, parts)) + after]
    return b"".join(lines).decode()


def _flat_import(node: Any, alias: ast.alias, package: str, copied: Callable[[str], bool]) -> str | None:
    if isinstance(node, ast.Import):
        bound = alias.name if alias.asname else alias.name.partition(".")[0]
        on_the_way = [alias.name.rsplit(".", depth)[0] for depth in range(alias.name.count(".") + 1)]
        is_copied = all(map(copied, on_the_way[: 1 if alias.asname else None]))
        return f"from . import {flat_name(bound)} as {alias.asname or bound}" if is_copied else None
    if node.level > package.count(".") + bool(package):
        return None
    module = resolve_name("." * node.level + (node.module or ""), package)
    value = getattr(sys.modules.get(module), "__dict__", {}).get(alias.name, sys)
    if isinstance(value, ModuleType) and copied(inner := f"{module}.{alias.name}"):
        return f"from . import {flat_name(inner)} as {alias.asname or alias.name}"
    return f"from .{flat_name(module)} import {ast.unparse(alias)}" if copied(module) else None


def _alone(node: Any, alias: ast.alias) -> str:
    """The statement for one of the names that `node` imports."""
    start = "" if isinstance(node, ast.Import) else f"from {'.' * node.level}{node.module or ''} "
    return f"{start}import {ast.unparse(alias)}"


@dataclass(frozen=True)
class _Definition:
    name: str  # What it binds.
    text: str


def _read_main(kind: type) -> tuple[str, str]:
    """The class, with the imports, functions, classes and constants of `__main__` that it reaches."""
    values = vars(sys.modules[MAIN])
    for parent in kind.__mro__:
        if parent.__module__ == MAIN and values.get(parent.__name__) is not parent:
            raise ValueError(f"{parent.__name__} has been defined again since it was made")
    cells = values.get("_ih") or ([Path(values["__file__"]).read_bytes()] if "__file__" in values else [])
    definitions = {key: each for cell in cells for key, each in _definitions(cell)}
    constants, reached, pending = {}, {"annotations"}, [kind.__name__]
    while pending:
        if (name := pending.pop()) in reached or name not in values or name.startswith("__"):
            continue
        reached.add(name)
        if _is_constant(values[name]):
            constants[name] = f"{name} = {values[name]!r}"
        elif texts := [each.text for each in definitions.values() if each.name == name]:
            pending += _globals_of(symtable.symtable("\n".join(texts), MAIN, "exec"))
        else:
            raise ValueError(f"{name} is no constant, and its definition is not at the top level of a file")
    texts = [each.text for each in definitions.values() if each.name in reached - constants.keys()]
    futures = [text for text in texts if text.startswith("from __future__")]
    rest = [text for text in texts if text not in futures]
    return "\n\n".join([*futures, *sorted(constants.values()), *rest]) + "\n", values.get("__package__") or ""


def _definitions(cell: str | bytes) -> Iterator[tuple[str, _Definition]]:
    """Each under a key by which a later one replaces it."""
    with suppress(SyntaxError):  # Such a cell never ran.
        for node in ast.parse(cell).body:
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                yield node.name, _Definition(node.name, ast.unparse(node))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    bound = alias.asname or alias.name
                    yield bound, _Definition(bound.partition(".")[0], _alone(node, alias))


def _is_constant(value: Any) -> bool:
    with suppress(ValueError, SyntaxError):
        kinds = (type(None), bool, int, float, str, tuple, list, dict)
        return type(value) in kinds and ast.literal_eval(repr(value)) == value
    return False


def _globals_of(scope: symtable.SymbolTable) -> list[str]:
    """A class's body may read a global before it binds that name, as in `width = width`."""
    is_function = isinstance(scope, symtable.Function)
    read = [each for each in scope.get_symbols() if each.is_referenced()]
    names = [each.get_name() for each in read if each.is_global() or not is_function]
    return names + [name for inner in scope.get_children() for name in _globals_of(inner)]
