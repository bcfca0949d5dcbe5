"""`--memory`: what this machine allows a run, and how that is shared among its tasks.

The memory that no task holds: idle processes', and what allocators keep (mostly glibc's).
"""

import ctypes
import functools
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from daskmaxent.errors import TooLargeError
from daskmaxent.runtime import cgroups

IDLE_BYTES = 200 << 20
"""What a process holds before any data: Python, the libraries and the kernels."""
MIN_TASK_BYTES = 100 << 20
_SHARE_TAKEN = 0.8
"""Of a limit that kills. The rest is for the system's own use and for other processes."""


def format_size(size: float) -> str:
    """Rounded up, as `--memory` takes it."""
    megabytes = math.ceil(size / 2**20)
    return f"{megabytes}M" if megabytes < 1024 else f"{math.ceil(size / 2**30 * 10) / 10:.12g}G"


def host_memory() -> int:
    """For all the containers and jobs on this machine together."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        import psutil

        physical = psutil.virtual_memory().total
    return int(_SHARE_TAKEN * physical)


def default_memory_limit(root: Path = Path("/")) -> int:
    """The default of `--memory`."""
    limit = cgroups.memory_limit(root)
    if limit is None:
        return host_memory()
    return min(host_memory(), int(_SHARE_TAKEN * limit.size))


class NotEnoughMemory(TooLargeError):
    """The message advises `needed` bytes of `--memory`, and ends with any other way out."""

    def __init__(self, problem: str, needed: float, otherwise: str = "") -> None:
        super().__init__(problem, needed, otherwise)
        self.problem, self.needed, self.otherwise = problem, needed, otherwise

    def allow_for_later_steps(self, needed: float) -> None:
        if needed > self.needed:
            self.problem += " Later steps may need more."
            self.needed = needed

    def __str__(self) -> str:
        return f"{self.problem} Give --memory {format_size(self.needed)} or more{self.otherwise}."


def memory_error(memory: int, needed: float, what: str, otherwise: str) -> NotEnoughMemory:
    problem = (
        f"{what} needs {format_size(needed)} of memory, and this run may use {format_size(memory)}."
    )
    return NotEnoughMemory(problem, needed, otherwise)


def require_memory(memory: int, needed: float, what: str, otherwise: str = "") -> None:
    if memory < needed:
        raise memory_error(memory, needed, what, otherwise)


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
