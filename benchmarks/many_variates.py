"""How the cost of a Gateformer step grows with the variates, and what sampling them saves."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from itertools import accumulate, repeat
from pathlib import Path

import torch
from torch import Tensor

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
    """CPU time. The steps take turns, so that a busy machine slows them alike."""
    times: list[list[float]] = [[] for _ in steps]
    for _ in range(rounds + 1):
        for step, own in zip(steps, times, strict=True):
            started = time.process_time()
            step()
            own.append(time.process_time() - started)
    return [statistics.median(own[1:]) for own in times]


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

    print(f"| a step on {BATCH} windows | {FEW} variates | {MANY} variates | time | memory |")
    print("| --- | --- | --- | --- | --- |")
    for kind in ("softmax", "linear"):
        steps = [make_step(noise(count), variate_attention=kind) for count in (FEW, MANY)]
        few, many = median_seconds(steps, arguments.rounds)
        small, large = map(peak_megabytes, steps)
        costs = f"{few * 1e3:.0f} ms, {small:.0f} MB | {many * 1e3:.0f} ms, {large:.0f} MB"
        print(f"| {kind} attention | {costs} | {many / few:.1f}× | {large / small:.1f}× |")

    series = read_series(arguments.data / "benchmarks" / "los_speed.csv")
    print("\n| a step on Los-loop | all variates | 20% of them | faster by |\n| --- | --- | --- | --- |")
    for batch_size in (8, 32):
        configs = [WindowConfig(96, 12, batch_size=batch_size, variate_fraction=share) for share in (1, 0.2)]
        streams = [WindowStream(cut_windows([series], config).train, config, seed=0) for config in configs]
        steps = [make_step(iter(stream.__next__, None), prediction_length=12) for stream in streams]
        whole, sampled = median_seconds(steps, arguments.rounds)
        costs = f"{whole * 1e3:.0f} ms | {sampled * 1e3:.0f} ms"
        print(f"| {batch_size} windows | {costs} | {whole / sampled:.1f}× |")


if __name__ == "__main__":
    main()
