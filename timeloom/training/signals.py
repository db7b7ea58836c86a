"""Hold back SIGTERM and Ctrl-C until the run has saved."""

import signal
import threading
from types import FrameType
from typing import Any, NoReturn

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Inside the block, `number` is the signal that has come, or 0. A second Ctrl-C stops at once."""

    def __init__(self, enabled: bool) -> None:
        self.number = 0
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if self._enabled:
            self._earlier = {number: signal.signal(number, self._note) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def leave(self) -> NoReturn:
        """End as the signal would have. A rank that only heard of it from another takes it for SIGTERM."""
        raise KeyboardInterrupt if self.number == signal.SIGINT else SystemExit(128 + signal.SIGTERM)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
