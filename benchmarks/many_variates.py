"""How the cost of a Gateformer step grows with the variates, and what sampling them saves."""

import argparse
import time
from collections.abc import Callable, Iterator
from itertools import accumulate, repeat
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.measuring import in_turns, markdown_row, markdown_table
from timeloom import read_series
from timeloom.recipes import read_recipe
from timeloom.training.architectures import build_model
from timeloom.training.fitting import WindowStream
from timeloom.training.windows import WindowConfig, cut_windows

BATCH = 4
FEW, MANY = 207, 2070


def make_step(batches: Iterator[dict[str, Tensor]], **changes: object) -> Callable[[], None]:
    model = build_model(read_recipe("gateformer", "train")["model"] | changes).train()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def step() -> None:
        model(**next(batches)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def noise(variates: int) -> Iterator[dict[str, Tensor]]:
    return repeat({name: torch.randn(BATCH, variates, 96) for name in ("past_values", "future_values")})


def median_seconds(steps: list[Callable[[], None]], rounds: int) -> list[float]:
    return in_turns(steps, rounds, warm_up=1, clock=time.process_time)


def peak_megabytes(step: Callable[[], None]) -> float:
    """The most that a step's tensors hold at once. Resident memory would also count what malloc keeps."""
    with torch.profiler.profile(profile_memory=True) as profile:
        step()
    changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in changes)) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, which holds benchmarks/")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    print(
        markdown_table(
            [f"a step on {BATCH} windows", f"{FEW} variates", f"{MANY} variates", "time", "memory"], []
        )
    )
    for kind in ("softmax", "linear"):
        steps = [make_step(noise(count), variate_attention=kind) for count in (FEW, MANY)]
        few, many = median_seconds(steps, arguments.rounds)
        small, large = map(peak_megabytes, steps)
        costs = f"{few * 1e3:.0f} ms, {small:.0f} MB", f"{many * 1e3:.0f} ms, {large:.0f} MB"
        print(markdown_row([f"{kind} attention", *costs, f"{many / few:.1f}×", f"{large / small:.1f}×"]))

    series = read_series(arguments.data / "benchmarks" / "los_speed.csv")
    print("\n" + markdown_table(["a step on Los-loop", "all variates", "20% of them", "faster by"], []))
    for batch_size in (8, 32):
        configs = [WindowConfig(96, 12, batch_size=batch_size, variate_fraction=share) for share in (1, 0.2)]
        streams = [WindowStream(cut_windows([series], config).train, config, seed=0) for config in configs]
        steps = [make_step(iter(stream.__next__, None), prediction_length=12) for stream in streams]
        whole, sampled = median_seconds(steps, arguments.rounds)
        costs = f"{whole * 1e3:.0f} ms", f"{sampled * 1e3:.0f} ms"
        print(markdown_row([f"{batch_size} windows", *costs, f"{whole / sampled:.1f}×"]))


if __name__ == "__main__":
    main()
