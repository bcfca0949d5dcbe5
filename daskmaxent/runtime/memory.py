"""Giving freed memory back, which allocators are slow to do."""

import ctypes
from contextlib import suppress

import pyarrow as pa


def release_freed_memory() -> None:
    """What counting and loading left behind would otherwise add to the peak of training."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # Only glibc has this.
        ctypes.CDLL(None).malloc_trim(0)
