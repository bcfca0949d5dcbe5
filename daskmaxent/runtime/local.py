"""`--workers N`: start the workers' parent process first, so that its imports overlap ours."""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from daskmaxent.compiled import Use, load_kernels
from daskmaxent.options import Where
from daskmaxent.runtime.base import Runtime

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_LEAST_WAIT_SECONDS = 120.0  # These workers are sure to come, however busy the machine is.
_STOP_SECONDS = 5


class _Nursery:
    """The coordinator's end of `daskmaxent.runtime.nursery`."""

    def __init__(self, preload: Sequence[str]) -> None:
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "daskmaxent.runtime.nursery", *preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env={**_ONE_THREAD, **os.environ, "PYTHONPATH": path},
            start_new_session=True,  # Out of reach of the terminal's Ctrl-C.
        )
        assert self._process.stdin is not None
        self._input = self._process.stdin
        self._has_workers = False

    def kernels_are_cached(self) -> None:
        self._send(None)

    def start_workers(self, orders: list[Any]) -> None:
        self._has_workers = True
        self._send(orders)

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def stop(self) -> None:
        if self._input.closed:
            return
        with suppress(OSError):
            # Closing is not enough if the user's process has forked and shares the pipe.
            self._input.write(b"\n")
        with suppress(OSError):
            self._input.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_STOP_SECONDS if self._has_workers else 0)
        self._process.kill()
        self._process.wait()

    def _send(self, message: Any) -> None:
        with suppress(OSError):  # Its early end is noticed while waiting for the workers.
            pickle.dump(message, self._input)
            self._input.flush()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Imports make many objects and little garbage; collecting takes a fifth of their time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def local_runtime(
    options: dict[str, Any], where: Where, notify: Callable[[str], None], preload: Sequence[str]
) -> Iterator[Runtime]:
    """A `distributed.LocalCluster` with these options."""
    nursery = _Nursery(preload)
    try:
        with _collector_paused():
            load_kernels(Use.TRAINING, notify)  # Compiled here if need be, and not by each worker.
            nursery.kernels_are_cached()
            from daskmaxent.runtime.local_cluster import start_local_cluster
            from daskmaxent.runtime.session import connected_runtime, quiet_logs

        with quiet_logs(), start_local_cluster(options) as (cluster, orders):
            try:
                nursery.start_workers(orders)
                if options.get("dashboard_address", True):
                    notify(f"Dask dashboard: {cluster.dashboard_link.removesuffix('status')}")
                with connected_runtime(
                    cluster.scheduler_address,
                    cluster.security,
                    replace(where, wait_seconds=max(where.wait_seconds, _LEAST_WAIT_SECONDS)),
                    notify,
                    len(orders),
                    nursery.has_ended,
                ) as runtime:
                    yield runtime
            finally:
                nursery.stop()
    finally:
        nursery.stop()
