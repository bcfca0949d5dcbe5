"""What memory the machine allows, what idle processes and allocators hold, and refusals."""

import ctypes
import functools
import math
import os
import sys
from contextlib import suppress

from daskmaxent.errors import TooLargeError
from daskmaxent.runtime import cgroups

IDLE_BYTES = 200 << 20
"""What a process holds before any data: Python, the libraries and the kernels."""
MIN_TASK_BYTES = 100 << 20
_FORKED_WORKER_BYTES = 64 << 20 if sys.platform == "linux" else IDLE_BYTES
"""A forked worker shares most of its parent's pages. Only on Linux are workers forked."""
_USABLE_SHARE = 0.8
"""A run takes this share of a hard limit. The rest is for the system and other processes."""
_M_TRIM_THRESHOLD = -1  # This and the next are parameters of glibc's `mallopt`.
_M_MMAP_THRESHOLD = -3


def format_size(size: float) -> str:
    """Round up, and write the size as `--memory` takes it."""
    megabytes = math.ceil(size / 2**20)
    return f"{megabytes}M" if megabytes < 1024 else f"{math.ceil(size / 2**30 * 10) / 10:.12g}G"


def host_memory() -> int:
    """Return what all the containers and batch jobs on this machine may use together."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        import psutil

        physical = psutil.virtual_memory().total
    return int(_USABLE_SHARE * physical)


def default_memory_limit() -> int:
    """Return the default of `--memory`."""
    limit = cgroups.memory_limit()
    return min(host_memory(), int(_USABLE_SHARE * limit.size)) if limit else host_memory()


class NotEnoughMemory(TooLargeError):
    """The message advises `needed` bytes of `--memory`, and ends with any other way out."""

    def __init__(self, problem: str, needed: float, otherwise: str = "") -> None:
        super().__init__(problem, needed, otherwise)
        self.problem = problem
        self.needed = needed
        self.otherwise = otherwise

    def allow_for_later_steps(self, needed: float) -> None:
        if needed > self.needed:
            self.problem += " Later steps may need more."
            self.needed = needed

    def __str__(self) -> str:
        return f"{self.problem} Give --memory {format_size(self.needed)} or more{self.otherwise}."


def memory_error(memory: int, needed: float, what: str, otherwise: str = "") -> NotEnoughMemory:
    sizes = f"{format_size(needed)} of memory, and this run may use {format_size(memory)}"
    return NotEnoughMemory(f"{what} needs {sizes}.", needed, otherwise)


def require_memory(memory: int, needed: float, what: str, otherwise: str = "") -> None:
    if memory < needed:
        raise memory_error(memory, needed, what, otherwise)


def idle_bytes(workers: int, forked: bool) -> int:
    """Return what a coordinator and its workers hold before any data."""
    if forked:  # The launcher is a process too.
        return 2 * IDLE_BYTES + workers * _FORKED_WORKER_BYTES
    return (1 + workers) * IDLE_BYTES


def peak_bytes() -> float:
    """Return the most that this process has held so far, or infinity if that is unknown."""
    if sys.platform != "linux":
        return math.inf
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def keep_freed_memory() -> None:
    """Have glibc keep freed pages, so that each task need not fault them in anew. This affects the
    whole process, so call it only in one that is all ours."""
    # With an allocator of its own, Arrow would hold what it frees out of numpy's reach.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def release_freed_memory() -> None:
    """Give freed pages back, or what one stage left behind would add to the next one's peak."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@functools.lru_cache(maxsize=1)
def enter_stage(name: str) -> None:
    """Release freed memory if the last call named another stage. A task reuses what one like it
    freed, but another stage's tasks may use another allocator, or other sizes."""
    release_freed_memory()
