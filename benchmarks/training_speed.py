"""How fully a training step of the bundled recipe uses the machine. Run it on an idle one."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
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

VARIANTS: dict[str, dict[str, Any]] = {
    "dense": {},
    "experts": {"private_experts": 4, "expert_size": 192},  # One shared and one private: as many active.
    # The paper's own head.
    "plain": {"head": "patches", "attended_length": None, "head_edition": 1, "group_layers": 0}
    | {"seasonal_periods": [], "output_patches": 1, "quantile_levels": []},
}
MATMUL_SIZE = 2048
SYNTHETIC_ONLY = {"data.sources": [{"kind": "synthetic", "edition": 3}]}

Batch = dict[str, torch.Tensor]


def step_of(model: torch.nn.Module, batch: Batch) -> Callable[[], None]:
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


def tokens_of(model: Any, batch: Batch) -> int:
    return min(model.config.context_tokens, batch["past_values"].shape[-1] // model.config.patch_length)


def useful_flops(model: Any, batch: Batch) -> int:
    """The matrix products of a forward and a backward pass, counting only the causal half of attention."""
    with FlopCounterMode(display=False) as counter:
        model(**batch).loss.backward()
    products = counter.get_flop_counts()["Global"]
    config = model.config
    attention = 6 * len(batch["past_values"]) * tokens_of(model, batch) ** 2 * config.hidden_size
    return products[torch.ops.aten.mm] + products[torch.ops.aten.addmm] + attention * config.num_hidden_layers


def patch_tst_step(ours: Any, batch: Batch, points: int) -> Callable[[], None]:
    """transformers' PatchTST on the last `points`, with our width, depth, heads, patches and size."""
    past, future = (batch[key].nan_to_num().mT for key in ("past_values", "future_values"))

    def build(feed_forward: int) -> PatchTSTForPrediction:
        config = PatchTSTConfig(
            context_length=points,
            prediction_length=future.shape[1],
            patch_length=ours.config.patch_length,
            patch_stride=ours.config.patch_length,
            d_model=ours.config.hidden_size,
            num_hidden_layers=ours.config.num_hidden_layers,
            num_attention_heads=ours.config.num_attention_heads,
            ffn_dim=feed_forward,
        )
        return PatchTSTForPrediction(config)

    least = build(1).num_parameters()
    peer = build(1 + round((ours.num_parameters() - least) / (build(2).num_parameters() - least)))
    return step_of(peer, {"past_values": past[:, -points:], "future_values": future})


def share_waiting_for_data(steps: int) -> float:
    """In the real loop, with every series generated on the fly. The first third is start-up."""
    overrides = {"training.steps": steps, "training.log_every": steps // 3, "training.progress": False}
    history = pretrain("bundled", None, SYNTHETIC_ONLY | overrides).history
    return fmean(record["data_wait"] for record in history[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--steps", type=int, default=36, help="steps of the real loop")
    arguments = parser.parse_args()
    keep_freed_memory()
    recipe = load_pretrain_recipe("bundled", SYNTHETIC_ONLY)
    with closing(CorpusStream(recipe.data, periods=True)) as stream:
        drawn = [(shape, next(stream)) for shape in recipe.data.windows]
    # The peer reads no groups, and its layers would read all of a longer past.
    batches = [batch for shape, batch in drawn if shape.members == 1 and shape.context <= 1024]

    matrix = torch.randn(MATMUL_SIZE, MATMUL_SIZE)
    jobs: list[tuple[str, Callable[[], Any]]] = [("matmul", lambda: matrix @ matrix)]
    flops: Counter[str] = Counter()
    for name, changes in VARIANTS.items():
        model = build_model({"base": "time-tracker-bundled", **changes}, 0)
        for batch in batches:
            flops[name] += useful_flops(model, batch)
            jobs.append((name, step_of(model, batch)))
            if name != "experts":
                jobs.append((f"{name} peer", patch_tst_step(model, batch, batch["past_values"].shape[-1])))
            if name == "dense":
                attended = tokens_of(model, batch) * model.config.patch_length
                jobs.append(("short peer", patch_tst_step(model, batch, attended)))
    seconds: dict[str, float] = defaultdict(float)
    timings = in_turns([job for _, job in jobs], arguments.rounds, warm_up=2)
    for (name, _), taken in zip(jobs, timings, strict=True):
        seconds[name] += taken
    peak = 2 * MATMUL_SIZE**3 / seconds["matmul"]
    shares = {name: f"{flops[name] / seconds[name] / peak:.0%}" for name in VARIANTS}
    leads = {name: f"{seconds[f'{name} peer'] / seconds[name]:.2f}×" for name in ("dense", "plain")}
    cost_of_experts = f"{seconds['experts'] / seconds['dense']:.2f}×"
    lead_on_attended = f"{seconds['short peer'] / seconds['dense']:.2f}×"
    rows = [
        ("useful FLOP/s over the matmul rate", shares["dense"], "at least 55%"),
        ("the same for the plain model", shares["plain"], ""),
        ("a step with experts over a dense one", cost_of_experts, "at most 1.25×"),
        ("points a second over PatchTST's", leads["dense"], "at least 1.1×"),
        ("the same for the plain model", leads["plain"], ""),
        ("the same if PatchTST reads only the attended points", lead_on_attended, ""),
        ("share of a step waiting for data", f"{share_waiting_for_data(arguments.steps):.1%}", "under 5%"),
    ]
    print(markdown_table(["what", "measured", "target"], rows))
    step = seconds["dense"] / len(batches)
    print(f"\n{torch.get_num_threads()} threads, {peak / 1e9:.0f} GFLOP/s, {step:.3f} s a batch.")


if __name__ == "__main__":
    main()
