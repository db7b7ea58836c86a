"""The flags that every command with a recipe shares."""

import argparse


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
