"""Adapt a checkpoint to a file. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence

from adapt.flags import add_adapting_flags, recipe_overrides
from timeloom.commands import run_script
from timeloom.series.flags import reading_options


def run(arguments: argparse.Namespace) -> None:
    from adapt.correlation import describe_correlation
    from timeloom.series import Split, read_series

    overrides = recipe_overrides(arguments)
    series = read_series(arguments.file, future=arguments.future, **reading_options(arguments))
    if arguments.correlation:
        print(describe_correlation(series, Split.parse(overrides.get("data.split", Split()))))
        return

    from adapt.adapting import adapt
    from timeloom.training.ranks import Ranks

    result = adapt(
        series,
        output=arguments.output,
        recipe=arguments.config,
        overrides=overrides,
        accept_changes=arguments.accept_changes,
    )
    ranks = Ranks()
    ranks.leave()
    if ranks.is_main:
        print(result.summary(arguments.output))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_adapting_flags, run, argv)


if __name__ == "__main__":
    main()
