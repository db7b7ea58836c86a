"""What the stages' scripts share: their main function, and the flags of a recipe."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from timeloom.errors import reported_to_user
from timeloom.recipes import parse_overrides
from timeloom.trust import trusting_code

Result = TypeVar("Result")
# For each key of a recipe: its flag, its type or its choices, its placeholder and its help.
Shorthands = Mapping[str, tuple[str, Any, str | None, str]]
SPLIT_HELP = "the training, validation and test parts, in rows or fractions (default 0.7,0.1,0.2)"


def run_script(
    description: str | None,
    add_flags: Callable[[argparse.ArgumentParser], None],
    run: Callable[[argparse.Namespace], None],
    argv: Sequence[str] | None = None,
) -> None:
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    add_flags(parser)
    add_trust_flag(parser)
    run_command(run, parser.parse_args(argv))


def run_command(run: Callable[[argparse.Namespace], None], arguments: argparse.Namespace) -> None:
    with reported_to_user(), trusting_code(arguments.trust_remote_code):
        run(arguments)


def run_stage(
    arguments: argparse.Namespace, work: Callable[[], Result], sum_up: Callable[[Result], str]
) -> None:
    """Every rank does the `work` that ends in --output. The first prints its summary, and uploads it."""
    from timeloom.training.hub import check_hub_access, push_checkpoint
    from timeloom.training.ranks import Ranks

    ranks, repository = Ranks(), arguments.push_to_hub
    if repository is not None:
        ranks.on_main(lambda: check_hub_access(repository))
    result = work()
    ranks.leave()
    if ranks.is_main:
        print(sum_up(result), flush=True)
        if repository is not None:
            print(push_checkpoint(arguments.output, repository))


def add_trust_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trust-remote-code", action="store_true", help="let a checkpoint run the code of its own classes"
    )


def add_push_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--push-to-hub", metavar="ORG/NAME", help="upload the checkpoint, as private if new")


def add_files_flags(parser: argparse.ArgumentParser) -> None:
    """Of a stage that learns from several files at once."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="tables of series; their columns may differ")
    add("--output", required=True, metavar="DIR", help="ends as a checkpoint; the same command resumes")
    add("--split", action="append", metavar="A,B,C", help=f"{SPLIT_HELP}; repeat to give each file its own")
    add_push_flag(parser)


def add_set_flag(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"override a key of the recipe, such as {example}; may be repeated",
    )


def add_accept_changes_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--accept-changes", action="store_true", help="resume although the recipe has changed"
    )


def add_shorthands(parser: argparse.ArgumentParser, shorthands: Shorthands) -> None:
    """A type in a list makes a flag that may be repeated."""
    for key, (flag, kind, metavar, text) in shorthands.items():
        how: dict[str, Any] = (
            {"type": kind[0], "action": "append"} if isinstance(kind, list) else {"type": kind}
        )
        how = {"choices": kind} if isinstance(kind, tuple) else how
        parser.add_argument(flag, dest=key, metavar=metavar, help=text, **how)


def recipe_overrides(arguments: argparse.Namespace, shorthands: Shorthands) -> dict[str, Any]:
    given = {key: value for key in shorthands if (value := getattr(arguments, key)) is not None}
    return parse_overrides(arguments.set) | given
