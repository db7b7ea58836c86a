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
NARROW = {"hidden_size": 64, "head_size": 64, "expert_size": 32}


class CountingStream:
    """Notes the device's counts before each step."""

    def __init__(self, device: Device, context: int) -> None:
        self._device, self._context = device, context
        self.counts: list[tuple[int, Counter[str]]] = []

    def __next__(self) -> dict[str, Tensor]:
        self.counts.append((self._device.operations, self._device.reads.copy()))
        past, future = torch.randn(2, 1, self._context + 128).cumsum(-1).split([self._context, 128], -1)
        return {"past_values": past, "future_values": future}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def count_a_step(device: Device, model: dict[str, Any], config: TrainingConfig) -> tuple[int, Counter[str]]:
    """The operations and the reads of the second step. `config` must take three."""
    stream = CountingStream(device, model["context_length"])
    train(build_model(model), lambda *_: stream, config)
    (operations_before, reads_before), (operations, reads) = stream.counts[1:3]
    return operations - operations_before, reads - reads_before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="time-tracker-large", help="a model recipe")
    parser.add_argument("--full-width", action="store_true", help="needs 16 bytes a parameter")
    arguments = parser.parse_args()
    model = resolve_model(arguments.model)
    if not arguments.full_width:
        model |= {key: min(width, model[key]) for key, width in NARROW.items() if key in model}
    rows = []
    with simulated_device() as device:
        for config in (TrainingConfig(3, optimizer=name, progress=False) for name in ("adamw", "muon")):
            operations, reads = count_a_step(device, model, config)
            rows.append((config.optimizer, reads.total(), f"{operations:,}"))
    print(markdown_table(["optimizer", "reads by the host in a step", "operations in a step"], rows))


if __name__ == "__main__":
    main()
