"""YAML as people write recipes in it: 1e-3 is a number, and a repeated key is a mistake."""

import re
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from timeloom.errors import TimeloomError, quoted

MOST_BYTES, MOST_LEVELS = 1_000_000, 32
_BYTES_A_VALUE = 10  # Beside its text. So a file holds at most 100,000 values.
_EXPONENT_FORM = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(yaml.SafeLoader):
    """It measures the document as if every alias were written out, which is how it will be walked."""

    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._size = self._level = 0
        self._measures: dict[yaml.Node, tuple[int, int]] = {}  # The size and the depth of each finished node.

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before = self.peek_event().start_mark, self._size
        self._level += 1
        _require(self._level <= MOST_LEVELS, f"it is nested more than {MOST_LEVELS} deep", mark)
        is_alias = self.check_event(yaml.AliasEvent)
        node: Any = super().compose_node(parent, index)
        self._level -= 1
        if is_alias:
            _require(node in self._measures, "an alias stands inside what it names", mark)
            size, depth = self._measures[node]
        elif isinstance(node, yaml.ScalarNode):
            size, depth = _BYTES_A_VALUE + len(node.value), 1
        else:
            inner = chain(*node.value) if isinstance(node, yaml.MappingNode) else node.value
            size = _BYTES_A_VALUE + self._size - before
            depth = 1 + max((self._measures[each][1] for each in inner), default=0)
        self._measures[node], self._size = (size, depth), before + size
        _require(depth <= MOST_LEVELS, f"it is nested more than {MOST_LEVELS} deep", mark)
        _require(self._size <= MOST_BYTES, "with its aliases written out, it is over 1 MB. Shorten it", mark)
        if isinstance(node, yaml.MappingNode) and not is_alias:
            seen = set()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
                _require(key.value not in seen, f"{quoted(key.value)} is set twice", key.start_mark)
                seen.add(key.value)
        return node


def _require(holds: bool, problem: str, mark: yaml.Mark) -> None:
    if not holds:
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        """Keep a list of plain values on one line."""
        is_flat = not any(isinstance(item, dict | list) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)


_Dumper.add_representer(list, _Dumper.represent_list)
for _side in (_Loader, _Dumper):  # The dumper must know too, to quote text that looks like such a number.
    _side.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FORM, list("-+.0123456789"))


def read_yaml(file: Path) -> dict[str, Any]:
    """The settings in a recipe's file, which may be a pipe."""
    with file.open("rb") as opened:
        content = opened.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise TimeloomError(f"{file} is over 1 MB, which no recipe is. Give a YAML file of settings.")
    try:  # Notepad and PowerShell also save UTF-16.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise TimeloomError(f"{file} is not UTF-8 text. A recipe is a YAML file.") from None
    if not isinstance(values := parse_yaml(text, file), dict):
        raise TimeloomError(f"{file} holds no settings. A recipe is a YAML file of `key: value` lines.")
    return values


def parse_yaml(text: str, name: str | Path) -> Any:
    """`name` says in errors where the text is from."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f"{name}, line {mark.line + 1}" if mark else name
        raise TimeloomError(f"{where}: bad YAML: {problem}.") from None


def format_yaml(values: Any) -> str:
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, width=110)
