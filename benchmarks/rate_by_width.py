"""Check the rule that sets each size's learning rate: train three widths at multiples of what it gives.

The loss is the geometric mean, over held-out windows, of the quantile loss in deviations of the past. A few
windows would decide a plain mean. The same command resumes.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.measuring import markdown_table
from modeling.layers.quantiles import pinball_loss
from pretrain.corpus import validation_batches
from pretrain.recipe import load_pretrain_recipe
from timeloom import pretrain
from timeloom.errors import reported_to_user

EXACT = 0.01  # Smaller losses all count as about this.


def rate_for(width: int) -> float:
    """Muon's update has a fixed RMS, so its spectral norm grows as the width's root. This undoes that."""
    return 1.5e-3 * math.sqrt(128 / width)


def tiny_of_width(width: int) -> dict[str, Any]:
    sizes = {"hidden_size": 1, "expert_size": 3, "head_size": 2.5, "step_size": 0.75}
    return {f"model.{key}": int(share * width) for key, share in sizes.items()}


@torch.no_grad()
def held_out_loss(model: Any, batches: list[dict[str, torch.Tensor]]) -> float:
    losses = []
    for batch in batches:
        inputs = {name: values.to(model.device) for name, values in batch.items()}
        past, future = inputs["past_values"], inputs.pop("future_values")
        quantiles = model.forecast(prediction_length=future.shape[-1], **inputs).quantiles
        loss = pinball_loss(future[..., None] - quantiles, model.config.quantile_levels).nanmean(-1)
        deviation = (past - past.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()
        losses.append((loss / deviation + EXACT).log().flatten())
    logs = torch.cat(losses)
    return logs[logs.isfinite()].mean().exp().item()


def best_multiple(multiples: list[float], losses: list[float]) -> str:
    """The lowest point of a parabola in the logarithm of the rate."""
    bend, slope, _ = np.polyfit(np.log(multiples), losses, 2)
    return f"{math.exp(-slope / (2 * bend)):.1f}" if bend > 0 else "none"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[16, 48, 128])
    parser.add_argument("--multiples", type=float, nargs="+", default=[1 / 3, 1, 3], help="three or more")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--precision", choices=["fp32", "bf16"], default="fp32")
    parser.add_argument("--output", type=Path, default=Path("runs/rates"))
    given = parser.parse_args()
    training = {"steps": given.steps, "precision": given.precision, "time_limit": None, "progress": False}
    training |= {"validate_every": None, "save_every": None, "trackers": []}
    common = {f"training.{key}": value for key, value in training.items()}
    batches = validation_batches(
        load_pretrain_recipe("tiny", {"data.validation_batches": 12}).data, periods=True
    )

    def loss_of(width: int, multiple: float) -> float:
        changes = common | tiny_of_width(width) | {"training.learning_rate": multiple * rate_for(width)}
        folder = given.output / f"{width}-{multiple:.2f}-{given.steps}"
        return held_out_loss(pretrain("tiny", folder, changes).model, batches)

    rows = []
    with reported_to_user():
        for width in given.widths:
            losses = [loss_of(width, multiple) for multiple in given.multiples]
            cells = [f"{loss:.4f}" for loss in losses]
            rows.append([width, f"{rate_for(width):.1e}", *cells, best_multiple(given.multiples, losses)])
    columns = [f"loss at {multiple:.2g}×" for multiple in given.multiples]
    print(markdown_table(["width", "the rule's rate", *columns, "best multiple"], rows))


if __name__ == "__main__":
    main()
