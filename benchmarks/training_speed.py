"""How fully a training step of the bundled recipe uses the machine. Run it on an idle one."""

import argparse
from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import PatchTSTConfig, PatchTSTForPrediction

from benchmarks.measuring import in_turns, markdown_table
from modeling import ForecastModel
from pretrain import pretrain
from pretrain.corpus import CorpusStream
from pretrain.recipe import load_pretrain_recipe
from timeloom.allocator import keep_freed_memory
from timeloom.training.architectures import build_model

MODEL = "time-tracker-mini"
VARIANTS: dict[str, dict[str, Any]] = {
    "dense": {},
    "experts": {"private_experts": 4, "expert_size": 192},  # One shared and one private: as many active.
    "plain": {"seasonal_periods": [], "output_patches": 1, "quantile_levels": []},  # The paper's own head.
}
MATMUL_SIZE = 2048
SYNTHETIC_ONLY = {"data.sources": [{"kind": "synthetic", "flip": 0.3}], "data.validation_batches": 0}


def step_of(model: torch.nn.Module, batch: dict[str, torch.Tensor]) -> Callable[[], None]:
    """Forward, backward, clipping and fused AdamW, the same for every model."""
    optimizer = torch.optim.AdamW(model.train().parameters(), lr=1e-4, fused=True)

    def step() -> None:
        model(**batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if isinstance(model, ForecastModel):
            model.finish_step(lambda load: load)

    return step


def useful_flops(model: Any, batch: dict[str, torch.Tensor]) -> float:
    """The matrix products of a forward and a backward pass, counting only the causal half of attention."""
    with FlopCounterMode(display=False) as counter:
        model(**batch).loss.backward()
    products = counter.get_flop_counts()["Global"]
    config = model.config
    attention = 6 * len(batch["past_values"]) * config.context_tokens**2 * config.hidden_size
    return products[torch.ops.aten.mm] + products[torch.ops.aten.addmm] + attention * config.num_hidden_layers


def patch_tst_like(ours: Any, horizon: int) -> PatchTSTForPrediction:
    """transformers' PatchTST with our width, depth, heads and tokens, and as many parameters."""

    def build(feed_forward: int) -> PatchTSTForPrediction:
        config = PatchTSTConfig(
            context_length=ours.config.context_length,
            prediction_length=horizon,
            patch_length=ours.config.patch_length,
            patch_stride=ours.config.patch_length,
            d_model=ours.config.hidden_size,
            num_hidden_layers=ours.config.num_hidden_layers,
            num_attention_heads=ours.config.num_attention_heads,
            ffn_dim=feed_forward,
        )
        return PatchTSTForPrediction(config)

    least = build(1).num_parameters()
    return build(1 + round((ours.num_parameters() - least) / (build(2).num_parameters() - least)))


def share_waiting_for_data(steps: int) -> float:
    """In the real loop, with every series generated on the fly. The first third is start-up."""
    overrides = {"training.steps": steps, "training.log_every": steps // 3, "training.progress": False}
    history = pretrain("bundled", None, SYNTHETIC_ONLY | overrides).history
    return fmean(record["data_wait"] for record in history[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--steps", type=int, default=72, help="steps of the real loop")
    arguments = parser.parse_args()
    keep_freed_memory()
    torch.compiler.config.recompile_limit = 64  # Several models are compiled from the same code.
    recipe = load_pretrain_recipe("bundled", SYNTHETIC_ONLY)
    stream = CorpusStream(recipe.data, 0, 0, 1)
    batch = next(stream)
    stream.close()

    matrix = torch.randn(MATMUL_SIZE, MATMUL_SIZE)
    jobs: dict[str, Callable[[], Any]] = {"matmul": lambda: matrix @ matrix}
    flops = {}
    for name, changes in VARIANTS.items():
        model = build_model({"base": MODEL, **changes}, 0)
        flops[name] = useful_flops(model, batch)
        model.compile_for_training()
        jobs[name] = step_of(model, batch)
        if name != "experts":
            peer = patch_tst_like(model, batch["future_values"].shape[-1])
            jobs[f"{name} peer"] = step_of(peer, {key: part.nan_to_num().mT for key, part in batch.items()})
    seconds = dict(zip(jobs, in_turns(jobs.values(), arguments.rounds, warm_up=2), strict=True))
    peak = 2 * MATMUL_SIZE**3 / seconds["matmul"]
    shares = {name: f"{flops[name] / seconds[name] / peak:.0%}" for name in VARIANTS}
    leads = {name: f"{seconds[f'{name} peer'] / seconds[name]:.2f}×" for name in ("dense", "plain")}
    cost_of_experts = f"{seconds['experts'] / seconds['dense']:.2f}×"
    rows = [
        ("useful FLOP/s over the matmul rate", shares["dense"], "at least 50%"),
        ("the same for the plain model", shares["plain"], ""),
        ("a step with experts over a dense one", cost_of_experts, "at most 1.25×"),
        ("points a second over PatchTST's", leads["dense"], "at least 1.3×"),
        ("the same for the plain model", leads["plain"], ""),
        ("share of a step waiting for data", f"{share_waiting_for_data(arguments.steps):.1%}", "under 5%"),
    ]
    print(markdown_table(["what", "measured", "target"], rows))
    print(f"\n{torch.get_num_threads()} threads, {peak / 1e9:.0f} GFLOP/s, {seconds['dense']:.3f} s a step.")


if __name__ == "__main__":
    main()
