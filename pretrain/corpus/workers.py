"""Processes that draw a rank's lanes a step ahead, so that a GPU need not wait for one core."""

import atexit
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from itertools import count
from multiprocessing.connection import Connection
from typing import Any

from pretrain.corpus.lane import Lane
from pretrain.corpus.windows import Windows
from timeloom.errors import TimeloomError


class LaneWorkers:
    """`draw(lane, step)` runs in forked processes, which share the sets that are already in memory.

    `states` has each lane's, as of the last windows handed out. The caller's own `lanes` stay unused.
    """

    def __init__(self, lanes: dict[int, Lane], draw: Callable[[int, int], Windows], workers: int) -> None:
        self.states = {index: lane.state_dict() for index, lane in lanes.items()}
        self._lanes, self._draw = lanes, draw
        self._shares = [list(lanes)[worker::workers] for worker in range(min(workers, len(lanes)))]
        self._running: list[tuple[Any, Connection]] = []

    def take(self, step: int) -> list[Windows]:
        """Each lane's windows, in order. Until `close`, each call's `step` is the one after the last."""
        if not self._running:
            self._start(step)
        drawn: dict[int, tuple[Windows, Any]] = {}
        for process, pipe in self._running:
            try:
                answer = pipe.recv()
            except (EOFError, OSError):
                process.join()
                raise TimeloomError(
                    f"A process that loads data ended with status {process.exitcode}. If memory ran out, "
                    "lower data.buffer_megabytes or data.workers. The same command resumes."
                ) from None
            if isinstance(answer, TimeloomError):
                raise answer
            drawn |= answer
        self.states = {index: drawn[index][1] for index in self._lanes}
        return [drawn[index][0] for index in self._lanes]

    def close(self) -> None:
        for process, pipe in self._running:
            process.kill()
            process.join()
            pipe.close()
        self._running = []
        atexit.unregister(self.close)

    def _start(self, step: int) -> None:
        context = multiprocessing.get_context("fork")
        for share in self._shares:
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=self._serve, args=(share, step, theirs))
            process.start()
            theirs.close()
            self._running.append((process, ours))
        atexit.register(self.close)

    def _serve(self, share: list[int], first_step: int, pipe: Connection) -> None:
        # A terminal and Slurm signal every process, and the run needs data until it has saved.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        lanes = {index: self._lanes[index] for index in share}
        try:
            for index, lane in lanes.items():
                lane.load_state_dict(self.states[index])
            for step in count(first_step):  # A full pipe holds it back.
                pipe.send({at: (self._draw(at, step), lane.state_dict()) for at, lane in lanes.items()})
        except TimeloomError as error:
            pipe.send(error)


def _end_with_parent() -> None:
    """One that outlived a killed run would go on holding its folder."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(0)
