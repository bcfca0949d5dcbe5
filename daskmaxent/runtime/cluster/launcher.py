"""The parent of the local workers: `python -m daskmaxent.runtime.cluster.launcher MODULE...`.

It imports the libraries and loads the kernels once, while the coordinator does the same, then forks
each worker from that state and replaces any that dies. Unlike `multiprocessing` in the coordinator,
it never imports the user's script and changes nothing in the user's process.

Standard input brings pickles: one when the kernels are in the disk cache, then a list of workers
to start. When the input ends, as it does however the coordinator ends, so does every process here.
"""

import asyncio
import gc
import importlib
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import tempfile
import threading
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import IO, Any

from daskmaxent.runtime.memory import keep_freed_memory
from daskmaxent.util.signals import TERMINATION_SIGNALS

_PRELOADED = (
    "distributed",
    "distributed.http.worker.prometheus",
    "distributed.http.health",
    "distributed.http.statics",
    "distributed.protocol.numpy",
    "numba",
    "pyarrow.compute",
    "pyarrow.parquet",
    "daskmaxent.runtime.cluster.session",
)
_COULD_NOT_START = 3
"""The exit status of a worker that is not worth starting again."""

WorkerSpec = tuple[str, dict[str, Any], dict[str, Any]]
"""The scheduler's address, the worker's options and Dask's configuration."""


def _ignore_signals() -> None:
    """A batch system signals all of a job's processes. The coordinator needs these to end its
    iteration, and then stops them."""
    for number in (signal.SIGINT, *TERMINATION_SIGNALS):
        signal.signal(number, signal.SIG_IGN)


def _detach_input() -> IO[bytes]:
    """Move standard input to where no worker inherits it. On Windows, a new process hangs while
    another thread or process waits to read its standard input (CPython's gh-78961)."""
    pipe = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as null:
        os.dup2(null.fileno(), 0)
    return pipe


def _run_worker(address: str, options: dict[str, Any], config: dict[str, Any]) -> None:
    import dask.config
    from distributed import Worker

    from daskmaxent.runtime.cluster.session import quiet_logs

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    async def work() -> None:
        try:
            worker = await Worker(address, **options)
        except Exception as error:
            print(f"A local worker could not start: {error.__cause__ or error}", file=sys.stderr)
            os._exit(_COULD_NOT_START)
        await worker.finished()
        os._exit(0)  # This does not wait for a kernel that may still be running.

    _ignore_signals()
    threading.Thread(target=exit_with_parent, daemon=True).start()
    with dask.config.set(config), quiet_logs():
        asyncio.run(work())


def _supervise(worker_specs: list[WorkerSpec], folder: str, pipe: IO[bytes]) -> None:
    """Start the workers and replace any that dies, until the input ends."""
    # Only on Linux do the system's libraries survive a fork.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    input_ended, report_end = context.Pipe(duplex=False)
    workers: dict[int, tuple[BaseProcess, int]] = {}

    def start(number: int) -> None:
        address, options, config = worker_specs[number]
        options = {"local_directory": folder, **options}
        process = context.Process(target=_run_worker, args=(address, options, config))
        process.start()
        workers[process.sentinel] = process, number

    def watch_input() -> None:
        os.read(pipe.fileno(), 1)
        report_end.send(None)

    try:
        for number in range(len(worker_specs)):
            start(number)
        threading.Thread(target=watch_input, daemon=True).start()
        while workers:
            ended: list[Any] = multiprocessing.connection.wait([input_ended, *workers])
            if input_ended in ended:
                return
            for process, number in map(workers.pop, ended):
                process.join()
                if process.exitcode != _COULD_NOT_START:
                    start(number)
    finally:
        for process, _ in workers.values():
            process.kill()
        for process, _ in workers.values():
            process.join()


def main() -> None:
    from daskmaxent.util.jit import KernelUse, load_kernels

    _ignore_signals()
    pipe = _detach_input()
    gc.disable()
    keep_freed_memory()
    for module in (*_PRELOADED, *sys.argv[1:]):
        with suppress(ModuleNotFoundError):  # Dask's own modules vary with its version.
            importlib.import_module(module)
    with suppress(EOFError):
        pickle.load(pipe)  # Wait until the kernels are in the disk cache.
        load_kernels(KernelUse.TRAINING)
        worker_specs = pickle.load(pipe)
        gc.freeze()  # This keeps the collector from copying the pages that the workers share.
        gc.enable()
        with tempfile.TemporaryDirectory(prefix="daskmaxent-workers-") as folder:
            _supervise(worker_specs, folder, pipe)
    os._exit(0)


if __name__ == "__main__":
    main()
