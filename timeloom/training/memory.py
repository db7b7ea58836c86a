"""Choose between speed and memory in the C allocator, for a run on the CPU."""

import ctypes
import platform

from timeloom.allocator import keep_freed_memory

# Up to this many parameters, a run is short of time and not of memory.
_SMALL_MODEL = 30_000_000
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_allocator(parameter_count: int) -> None:
    """Call it once the model is sharded. glibc would keep the blocks that ZeRO frees, and save nothing."""
    if parameter_count <= _SMALL_MODEL:
        keep_freed_memory()
    elif platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**22)
        libc.mallopt(_TRIM_THRESHOLD, 2**26)
        libc.malloc_trim(0)
