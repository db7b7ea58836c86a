"""Pretrain a model from a recipe. Start it with `python`, `torchrun` or `accelerate launch`."""

import argparse
from collections.abc import Sequence

from pretrain.flags import add_pretraining_flags, output_folder, recipe_overrides
from timeloom.commands import run_script


def run(arguments: argparse.Namespace) -> None:
    output, overrides = output_folder(arguments), recipe_overrides(arguments)
    from pretrain.hub import check_hub_access, push_checkpoint
    from pretrain.pretraining import pretrain
    from timeloom.training.ranks import Ranks

    ranks = Ranks()
    if arguments.push_to_hub:
        ranks.on_main(lambda: check_hub_access(arguments.push_to_hub))
    result = pretrain(arguments.config, output, overrides, accept_changes=arguments.accept_changes)
    ranks.leave()
    if ranks.is_main:
        progress = result.progress
        loss = "" if progress.validation_loss is None else f", validation loss {progress.validation_loss:.4f}"
        print(f"{output}: {progress.step:,} steps in {progress.seconds:,.0f} s{loss}")
        if arguments.push_to_hub:
            print(push_checkpoint(output, arguments.push_to_hub))


def main(argv: Sequence[str] | None = None) -> None:
    run_script(__doc__, add_pretraining_flags, run, argv)


if __name__ == "__main__":
    main()
