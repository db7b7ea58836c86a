"""Run by test_two_ranks.py: each method under each ZeRO stage, in one pair of processes."""

import gc
import sys
from importlib import import_module
from pathlib import Path

import torch

from modeling import TimeMosaicConfig, TimeMosaicModel
from tests.support.adapting import adapt_small, tensor_of, waves
from tests.training.two_rank_cases import choose_layout
from timeloom.training.ranks import Ranks

METHODS = ("lora", "head", "full", "graph", "dualweaver", "singleweaver", "prompts")
# Each rank would draw its own dropout, edges and patch sizes.
SETTINGS = {
    "training.steps": 4,
    "learning_rates": [3e-3],
    "dualweaver.dropout": 0,
    "min_gain": 0,
    "periods": 1,
}


def forecast_after(method, root):
    torch.manual_seed(0)
    model, changes = None, SETTINGS
    if method == "prompts":
        model = TimeMosaicModel(
            TimeMosaicConfig([8], context_length=32, prediction_length=8, hidden_size=16)
        ).eval()
    elif method == "graph":
        changes = SETTINGS | {"graph.adjacency": str(root / "graph.csv")}
    result = adapt_small(waves(), method, changes, model, split="0.85,0.15,0")
    return result.helped, result.model.forecast(tensor_of(waves()), 8).point.detach()


def main(root):
    ranks = Ranks()
    import_module("deepspeed")
    gc.freeze()
    for layout in ("zero2", "zero3"):
        choose_layout(layout)
        forecasts = {method: forecast_after(method, root) for method in METHODS}
        torch.save(forecasts, root / f"{layout}-rank{ranks.rank}.pt")
    ranks.leave()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
