"""The imports, calls and flags that the released docs describe still work.

Take one out of surface.json only where users gain, and give its upgrade step in the changelog.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

from launch.cli import build_parser

SURFACE = json.loads(Path(__file__).with_name("surface.json").read_text())


def parameters(name):
    """Such as ["data", "horizon=", "*", "split=", "**"]. None for what cannot be called."""
    found = pkgutil.resolve_name(name)
    if not callable(found) or (isinstance(found, type) and issubclass(found, BaseException)):
        return None
    listed = []
    for each in inspect.signature(found).parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind)
        listed.append(stars or each.name + "=" * (each.default is not each.empty))
    return listed


def flags():
    [commands] = build_parser()._subparsers._group_actions
    return {name: sorted(parser._option_string_actions) for name, parser in commands.choices.items()}


def positional(listed):
    return [
        each.rstrip("=") for each in listed[: listed.index("*") if "*" in listed else None] if each != "**"
    ]


def breaks(old, new):
    """What a call that was valid for the `old` parameters would trip over."""
    lost = [each for each in old if each != "*" and each not in new and f"{each}=" not in new]
    demanded = [each for each in new if not each.endswith(("=", "*")) and each not in old]
    moved = positional(old) if positional(new)[: len(positional(old))] != positional(old) else []
    return lost + demanded + moved


@pytest.mark.parametrize("name", SURFACE["names"])
def test_a_released_name_takes_the_calls_that_it_took(name):
    assert breaks(SURFACE["names"][name] or [], parameters(name) or []) == []


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_a_released_command_has_the_flags_that_it_had(command):
    assert set(SURFACE["flags"][command]) <= set(flags()[command])


def test_the_released_scripts_are_where_they_were():
    assert [path for path in SURFACE["files"] if not (Path(__file__).parents[2] / path).exists()] == []


@pytest.mark.parametrize("new", [["b=", "a"], ["a"], ["a", "b"], ["a", "*", "b="], ["a", "b=", "*", "c"]])
def test_a_break_would_be_noticed(new):
    assert breaks(["a", "b="], new) and not breaks(["a", "b="], ["a=", "b=", "c="])
