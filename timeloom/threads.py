"""How many threads a forecast may use, and work that is done ahead on one of them."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")


def thread_count() -> int:
    """OMP_NUM_THREADS, as for torch and NumPy, or else the cores that this process may use."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prefetched(parts: Iterator[Part]) -> Iterator[Part]:
    """The same `parts`, none of them None. Another thread makes each while the one before is in use."""
    part = next(parts, None)
    with ThreadPoolExecutor(1) as pool:
        while part is not None:
            following = pool.submit(next, parts, None)
            yield part
            part = following.result()
