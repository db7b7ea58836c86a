"""Blend several models into one checkpoint, on files or across a folder of data sets."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from timeloom.commands import add_files_flags, add_set_flag, run_script, run_stage
from timeloom.recipes import built_in_names, parse_overrides
from timeloom.series.flags import add_reading_flags, reading_options


def add_fusing_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_files_flags(parser)
    add("--horizon", type=int, action="append", metavar="STEPS", help="repeat to give each file its own")
    add("--context", type=int, metavar="STEPS", help="the past that the members read (default: up to 512)")
    add(
        "--model",
        action="append",
        default=[],
        metavar="[NAME=]M",
        help="a member: a checkpoint, a table of saved forecasts, bundled, linear, seasonal-naive, ets, "
        "theta, or a name in the zoo such as patchtst; repeat for each (default: the recipe's members)",
    )
    add("--with-zoo", action="store_true", help="take the recipe's members besides those of --model")
    add("--stride", type=int, metavar="N", help="take every Nth validation and test window")
    add("--score", action="append", metavar="COLUMN", help="count only this target's errors; may be repeated")
    add("--known", action="append", metavar="COLUMN", help="a covariate known in advance; may be repeated")
    add("--fusor", metavar="DIR", help="tune `fused` or `fused-large`, or take another fusion's gate")
    add("--ablation", action="store_true", help="also score a fusor without each group of features")
    add("--store", metavar="DIR", help="where the members' forecasts are kept (default: store in --output)")
    recipes = (", ".join(built_in_names(kind)) for kind in ("fuse", "fusors"))
    add("--config", metavar="F", help="a recipe's path or name: {}; for a folder, {}".format(*recipes))
    add_set_flag(parser, "zoo.gateformer.steps=2000")
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from fuse.fusion import fuse
    from fuse.members import named_by_flags
    from timeloom.series import read_series

    files, options = arguments.files, reading_options(arguments)
    is_corpus = len(files) == 1 and Path(files[0]).is_dir()
    passed = ("horizon", "context", "split", "known", "output", "with_zoo", "fusor", "ablation", "store")
    shorthands = {"data.stride": arguments.stride, "data.scored": arguments.score}
    work = partial(
        fuse,
        files[0] if is_corpus else [read_series(file, **options) for file in files],
        named_by_flags(arguments.model),
        recipe=arguments.config,
        overrides=parse_overrides(arguments.set) | {k: v for k, v in shorthands.items() if v is not None},
        **{name: getattr(arguments, name) for name in passed},
    )
    ending = f"{arguments.output} holds the checkpoint and its scores."
    run_stage(arguments, work, lambda result: "\n\n".join([*map(str, result.comparisons), ending]))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_fusing_flags, run, argv)


if __name__ == "__main__":
    main()
