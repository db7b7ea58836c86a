"""What the benchmarks share: timing side by side, peak memory, and tables."""

import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from statistics import median


def in_turns(
    jobs: Iterable[Callable[[], object]],
    rounds: int,
    *,
    warm_up: int = 0,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The median seconds of each job. Taking turns spreads the machine's moods over all of them."""
    timings: list[tuple[Callable[[], object], list[float]]] = [(job, []) for job in jobs]
    for _ in range(warm_up + rounds):
        for job, seconds in timings:
            began = clock()
            job()
            seconds.append(clock() - began)
    return [median(seconds[warm_up:]) for _, seconds in timings]


def peak_bytes(usage: resource.struct_rusage | None = None) -> int:
    """The most resident memory that this process has had, or the one that `usage` describes."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(map(markdown_row, [header, ["---"] * len(header), *rows]))


def markdown_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(str(cell).replace('|', '/') for cell in cells)} |"
