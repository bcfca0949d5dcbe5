"""The memory that no task holds: idle processes', and what allocators keep (mostly glibc's)."""

import ctypes
import functools
import math
import os
import sys
from contextlib import suppress

from daskmaxent.runtime.budget import IDLE_BYTES

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_FORKED_BYTES = 64 << 20 if sys.platform == "linux" else IDLE_BYTES


def idle_bytes(workers: int, forked: bool) -> int:
    """For a coordinator and its workers. Forked ones share most of their parent's pages."""
    return IDLE_BYTES + (IDLE_BYTES + workers * _FORKED_BYTES if forked else workers * IDLE_BYTES)


def peak_bytes() -> float:
    if sys.platform != "linux":
        return math.inf
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def keep_freed_memory() -> None:
    """For a process that is all ours. Otherwise each task faults its pages in anew."""
    # With an allocator of its own, Arrow would hold what it frees out of numpy's reach.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with suppress(AttributeError, OSError, TypeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 << 20)
        set_option(_TRIM_THRESHOLD, 128 << 20)


def release_freed_memory() -> None:
    """What counting and loading left behind would otherwise add to the peak of training."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@functools.lru_cache(maxsize=1)
def enter_stage(name: str) -> None:
    """A task reuses what one like it freed. Others may use another allocator, or other sizes."""
    release_freed_memory()
