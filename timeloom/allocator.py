"""Choose between speed and memory in glibc's allocator, for a run on the CPU."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Up to this many parameters, a run is short of time and not of memory.
_SMALL_MODEL = 30_000_000


def keep_freed_memory() -> None:
    """Reuse freed blocks of up to 32 MB. Faulting their pages in anew can take a quarter of a CPU step."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**29)


def tune_allocator(parameter_count: int) -> None:
    """Call it once the model is sharded. glibc would keep the blocks that ZeRO frees, and save nothing."""
    if parameter_count <= _SMALL_MODEL:
        keep_freed_memory()
    elif platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**22)
        libc.mallopt(_TRIM_THRESHOLD, 2**26)
        libc.malloc_trim(0)
