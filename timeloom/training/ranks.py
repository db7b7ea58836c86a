"""The processes of a run, and how they agree with each other."""

import ctypes
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import TypeVar

import torch
from accelerate import PartialState
from torch import Tensor, distributed

from timeloom.errors import TimeloomError

Value = TypeVar("Value")

_SET_PARENT_DEATH_SIGNAL = 1
# A rank may wait an hour for the Hub, more than once. NCCL's and DeepSpeed's own limit is ten minutes.
LONGEST_WAIT = timedelta(hours=4)


class Ranks:
    """Joins the processes that the launcher started. Under plain `python` there is one."""

    def __init__(self) -> None:
        device = torch.accelerator.current_accelerator(check_available=True)
        # Without `cpu=True`, each CPU process believes that it is alone. Apple's GPUs have no float64.
        state = PartialState(cpu=device is None or device.type == "mps", timeout=LONGEST_WAIT)
        self.rank: int = state.process_index
        self.count: int = state.num_processes
        self.device: torch.device = state.device
        if self.device.type == "cpu":
            # Else DeepSpeed tells stdout, as it loads, that it found no GPU.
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
        return self.sum_in_place(values.to(self.device, copy=True)).to(values.device)

    def sum_in_place(self, values: Tensor) -> Tensor:
        if self.count > 1:
            distributed.all_reduce(values)
        return values

    def sum_numbers(self, *numbers: float | Tensor) -> list[float]:
        """The host waits for the device once, however many of the numbers are on it."""
        given = (torch.as_tensor(each, dtype=torch.float64) for each in numbers)
        values = [each.to(self.device, non_blocking=each.is_cpu) for each in given]
        return self.sum_in_place(torch.stack(values)).tolist()

    def exchange(self, outgoing: Sequence[Sequence[Tensor]], incoming: Sequence[Sequence[Tensor]]) -> None:
        """Send the float32 vectors `outgoing[n]` to rank `n`, and fill `incoming[n]` with what it sends."""
        sent, filled = ([part for parts in by_rank for part in parts] for by_rank in (outgoing, incoming))
        sent_sizes, filled_sizes = ([sum(map(len, parts)) for parts in each] for each in (outgoing, incoming))
        outbox, inbox = (
            torch.empty(sum(sizes), dtype=torch.float32, device=self.device)
            for sizes in (sent_sizes, filled_sizes)
        )
        if sent:
            torch._foreach_copy_(outbox.split([len(part) for part in sent]), sent)
        distributed.all_to_all_single(inbox, outbox, filled_sizes, sent_sizes)
        if filled:
            torch._foreach_copy_(filled, inbox.split([len(part) for part in filled]))

    def gather(self, value: Value) -> list[Value]:
        values = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def on_main(self, action: Callable[[], Value], fed_by: Iterable[object] = ()) -> Value:
        """Run `action` on the first rank. Every rank gets its result or its error, so that none waits.

        `fed_by` is an iterator that `action` reads and that needs every rank: all run it to its end.
        """
        outcome: list = [None]
        if self.is_main:
            try:
                outcome = [action()]
            except (TimeloomError, OSError) as error:
                outcome = [error]
        deque(fed_by, maxlen=0)
        if self.count > 1:
            distributed.broadcast_object_list(outcome)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def on_each(self, action: Callable[[], Value]) -> Value:
        """Run `action`, which may take long, on every rank. If it fails on one, all raise its error.

        The quick ranks wait here, for up to `LONGEST_WAIT`. DeepSpeed's own groups do not inherit that limit.
        """
        if self.count == 1:
            return action()
        failure = None
        try:
            result = action()
        except TimeloomError as error:
            failure = error
        if self.sum_numbers(failure is not None)[0]:
            raise next(error for error in self.gather(failure) if error)
        return result

    def leave(self) -> None:
        """Wait for the others and part from them, for the rest of the process's life."""
        if distributed.is_initialized():
            distributed.barrier()
            distributed.destroy_process_group()
