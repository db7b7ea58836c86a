"""The processes of a run, and how they agree with each other."""

import ctypes
import os
import signal
import sys
from collections.abc import Callable
from typing import TypeVar

import torch
from accelerate import PartialState
from torch import Tensor, distributed

from timeloom.errors import TimeloomError

Value = TypeVar("Value")

_SET_PARENT_DEATH_SIGNAL = 1


class Ranks:
    """Joins the processes that the launcher started. Under plain `python` there is one."""

    def __init__(self) -> None:
        device = torch.accelerator.current_accelerator(check_available=True)
        # Without `cpu=True`, each CPU process believes that it is alone. Apple's GPUs have no float64.
        state = PartialState(cpu=device is None or device.type == "mps")
        self.rank: int = state.process_index
        self.count: int = state.num_processes
        self.device: torch.device = state.device
        if self.device.type == "cpu":
            # Saving a model imports DeepSpeed if installed, which would tell stdout that it found no GPU.
            os.environ.setdefault("DS_ACCELERATOR", "cpu")
        if sys.platform == "linux" and "TORCHELASTIC_RUN_ID" in os.environ:
            # A launcher that is killed outright would leave its workers training and holding the folder.
            ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        if self.count == 1:
            return values
        total = values.to(self.device, copy=True)
        distributed.all_reduce(total)
        return total.to(values.device)

    def sum_numbers(self, *numbers: float) -> list[float]:
        return self.sum(torch.tensor(numbers, dtype=torch.float64)).tolist()

    def gather(self, value: Value) -> list[Value]:
        values = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def on_main(self, action: Callable[[], Value]) -> Value:
        """Run `action` on the first rank. Every rank gets its result or its error, so that none waits."""
        outcome: list = [None]
        if self.is_main:
            try:
                outcome = [action()]
            except (TimeloomError, OSError) as error:
                outcome = [error]
        if self.count > 1:
            distributed.broadcast_object_list(outcome)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def leave(self) -> None:
        """Wait for the others and part from them, for the rest of the process's life."""
        if distributed.is_initialized():
            distributed.barrier()
            distributed.destroy_process_group()
