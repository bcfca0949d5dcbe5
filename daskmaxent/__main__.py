"""The `daskmaxent` program. It tunes the process, as a library must not, and runs a command."""

import gc
import os
import sys

from daskmaxent.runtime.memory import keep_freed_memory
from daskmaxent.util.signals import interrupted_by_termination


def run() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, and we need none.
    gc.set_threshold(200_000)  # Imports make many objects and little garbage.
    sys.setswitchinterval(0.0005)  # A thread back from a kernel should not wait 5 ms for the GIL.
    keep_freed_memory()
    from daskmaxent.cli import main  # Imported late, so that the settings above apply.

    try:
        with interrupted_by_termination():
            main()
    finally:
        gc.freeze()  # Python then skips its garbage collection at exit.


if __name__ == "__main__":
    run()
