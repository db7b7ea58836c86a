"""Blend several models into one checkpoint. `timeloom fuse` takes the same flags."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from timeloom.commands import add_files_flags, add_set_flag, run_script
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
    add("--fusor", metavar="DIR", help="take this fused checkpoint's gate, and train none")
    add("--ablation", action="store_true", help="also score a fusor without each group of features")
    add("--store", metavar="DIR", help="where the members' forecasts are kept (default: store in --output)")
    add("--config", metavar="F", help=f"a recipe's path or name: {', '.join(built_in_names('fuse'))}")
    add_set_flag(parser, "zoo.gateformer.steps=2000")
    add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from fuse.fusion import fuse
    from timeloom.series import read_series

    shorthands = {"data.stride": arguments.stride, "data.scored": arguments.score}
    result = fuse(
        [read_series(file, **reading_options(arguments)) for file in arguments.files],
        _named_models(arguments.model),
        horizon=arguments.horizon,
        context=arguments.context,
        split=arguments.split,
        known=arguments.known,
        output=arguments.output,
        with_zoo=arguments.with_zoo,
        fusor=arguments.fusor,
        ablation=arguments.ablation,
        store=arguments.store,
        recipe=arguments.config,
        overrides=parse_overrides(arguments.set) | {k: v for k, v in shorthands.items() if v is not None},
    )
    print(*result.comparisons, sep="\n\n")
    print(f"\n{arguments.output}: the checkpoint, metrics.json, weights.png, features.png and ensembles.png")


def _named_models(flags: Sequence[str]) -> dict[str, str]:
    from fuse.members import name_members, require_distinct

    pairs: list[tuple[str, str]] = []
    for flag in flags:
        name, equals, model = flag.partition("=")
        pairs += [(name, model)] if equals and not Path(flag).exists() else name_members(flag).items()
    require_distinct([name for name, _ in pairs])
    return dict(pairs)


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_fusing_flags, run, argv)


if __name__ == "__main__":
    main()
