"""How often a training step makes the host wait for the device, counted on a simulated one."""

import argparse
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from benchmarks.measuring import markdown_table
from benchmarks.simulated_device import Device, simulated_device
from timeloom.training.architectures import build_model, resolve_model
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train

# The layers, heads and experts stay. Widths change neither count, but for the size of Muon's batches.
NARROW = {"hidden_size": 64, "head_size": 64, "expert_size": 32, "step_size": 16}
CONTEXT, HORIZON = 256, 64
GROUPS = {"lone series": (1, 0), "four targets": (4, 0), "two targets, twenty covariates": (2, 20)}


class CountingStream:
    """Notes the device's counts before each step."""

    def __init__(self, device: Device, variates: int, covariates: int) -> None:
        self._device, self._variates, self._covariates = device, variates, covariates
        self.counts: list[tuple[int, Counter[str]]] = []

    def __next__(self) -> dict[str, Tensor]:
        self.counts.append((self._device.operations, self._device.reads.copy()))
        walks = torch.randn(2, self._variates + self._covariates, CONTEXT + HORIZON).cumsum(-1)
        past, future = walks[:, : self._variates].split([CONTEXT, HORIZON], -1)
        batch = {"past_values": past, "future_values": future}
        return batch | {"covariates": walks[:, self._variates :]} if self._covariates else batch

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def count_a_step(
    device: Device, model: dict[str, Any], variates: int = 1, covariates: int = 0
) -> tuple[int, Counter[str]]:
    """The operations and the waits of the second step."""
    stream = CountingStream(device, variates, covariates)
    train(build_model(model), lambda *_: stream, TrainingConfig(3, optimizer="muon", progress=False))
    (operations_before, reads_before), (operations, reads) = stream.counts[1:3]
    return operations - operations_before, reads - reads_before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["time-tracker-bundled", "time-tracker-large"])
    rows = []
    with simulated_device() as device:
        for name in parser.parse_args().models:
            model = resolve_model(name)
            model |= {key: min(width, model[key]) for key, width in NARROW.items() if key in model}
            for label, group in list(GROUPS.items())[: None if model.get("group_layers") else 1]:
                operations, reads = count_a_step(device, model, *group)
                places = ", ".join(f"{place} ({count})" for place, count in reads.most_common())
                rows.append((name, label, f"{operations:,}", reads.total(), places))
    print(markdown_table(["model", "windows", "operations in a step", "waits", "where"], rows))


if __name__ == "__main__":
    main()
