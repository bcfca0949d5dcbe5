"""Keeps Dask's sampling profiler from freezing a worker on Python 3.11.

There `sys._current_frames` may collect garbage while it holds the lock on the list of threads. If a
thread starts or ends meanwhile, as those that compile a model do, each waits for the other for good
(CPython's gh-106883). Later Pythons collect nothing during the call, and this does the same.
"""

import functools
import gc
import sys
from typing import Any


@functools.cache
def apply_profiler_fix() -> None:
    """Patch this process, once. A task calls this before it does anything else."""
    if sys.version_info >= (3, 12):
        return
    current_frames = sys._current_frames

    def without_collecting() -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return current_frames()
        finally:
            if was_enabled:
                gc.enable()

    sys._current_frames = without_collecting
