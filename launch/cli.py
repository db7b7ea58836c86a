"""Pretrain time-series foundation models, and forecast your own data with them."""

import argparse
import atexit
import gc
import pkgutil
from collections.abc import Sequence
from importlib import import_module

from launch import commands
from timeloom.commands import add_trust_flag, run_command


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="timeloom", description=__doc__)
    subcommands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{found.name}")
        # An abbreviation that works today would break when a later release adds a similar flag.
        subparser = subcommands.add_parser(
            found.name, help=command.__doc__, description=command.__doc__, allow_abbrev=False
        )
        command.add_arguments(subparser)
        add_trust_flag(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    if argv is None:  # The process is ours. Collecting while it imports, and as it ends, slows a small job.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    arguments = build_parser().parse_args(argv)
    run_command(arguments.run, arguments)
