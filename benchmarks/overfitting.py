"""Where more pretraining gains: on what a recipe draws, on what it holds out, or on synthetic series.

python -m benchmarks.overfitting runs/leg-2 runs/leg-3 [--config bundled]
"""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

from benchmarks.measuring import markdown_table
from benchmarks.rate_by_width import held_out_loss
from pretrain.corpus import CorpusStream, validation_batches
from pretrain.corpus.config import CorpusConfig
from pretrain.recipe import load_pretrain_recipe
from timeloom.errors import reported_to_user
from timeloom.forecasters.loading import load_model

BATCHES = 8  # Of each shape.
HORIZON = 96  # At most.
SEED = 2**20  # One that no run trains with.

Batches = list[dict[str, Tensor]]


def draw(config: CorpusConfig) -> dict[str, Batches]:
    """Lone series with no augmentation, by their context and by where they come from."""
    shapes = [shape for shape in config.windows if shape.members == 1]
    sources = [source.unaugmented() for source in config.sources if any(map(source.serves, shapes))]
    real, synthetic = (
        replace(config, sources=[s for s in sources if (s.kind == "synthetic") == kind], windows=shapes)
        for kind in (False, True)
    )
    drawn: dict[str, Iterable[dict[str, Tensor]]] = {
        "real, trained on": CorpusStream(real, SEED, periods=True),
        "real, held out": validation_batches(replace(real, validation_batches=BATCHES), periods=True),
        "synthetic": CorpusStream(synthetic, SEED, periods=True),
    }
    taken = {name: list(islice(each, BATCHES * len(shapes))) for name, each in drawn.items()}
    return {
        f"{shape.context}: {name}": batches[place :: len(shapes)]
        for place, shape in enumerate(shapes)
        for name, batches in taken.items()
    }


def log_losses(model: Any, batches: Batches) -> np.ndarray:
    """Of forecasts. Which steps the training loss scores depends on how long a model has trained."""
    near = [batch | {"future_values": batch["future_values"][..., :HORIZON]} for batch in batches]
    return np.log([held_out_loss(model, [batch]) for batch in near])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="+", help="names or folders; the rest are compared with the first")
    parser.add_argument("--config", default="bundled", help="a recipe with real and synthetic sources")
    arguments, rows = parser.parse_args(), []
    with reported_to_user():
        models = [load_model(name).eval() for name in arguments.models]
        for name, batches in draw(load_pretrain_recipe(arguments.config, quiet=True).data).items():
            first, *others = (log_losses(model, batches) for model in models)
            ratios = [
                f"{np.exp(np.mean(each - first)):.3f} ± {stats.sem(each - first):.3f}" for each in others
            ]
            rows.append([name, *ratios])
    print(markdown_table([f"quantile loss over {arguments.models[0]}'s", *arguments.models[1:]], rows))


if __name__ == "__main__":
    main()
