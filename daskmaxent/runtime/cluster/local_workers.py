"""`--workers N`: start the workers' parent process first, so that its imports overlap ours."""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.util.jit import KernelUse, load_kernels

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_LEAST_WAIT_SECONDS = 120.0  # These workers are sure to come, however busy the machine is.
_STOP_SECONDS = 5


@contextmanager
def local_runtime(
    options: dict[str, Any], where: RuntimeOptions, notify: Notify, preload: Sequence[str]
) -> Iterator[Runtime]:
    """A `distributed.LocalCluster` with these options."""

    def send(message: Any) -> None:
        with suppress(OSError):  # Its early end is noticed while waiting for the workers.
            nursery.stdin.write(pickle.dumps(message))
            nursery.stdin.flush()

    def stop() -> None:
        with suppress(subprocess.TimeoutExpired, OSError):
            # Closing is not enough if the user's process has forked and shares the pipe.
            nursery.communicate(b"\n", _STOP_SECONDS)

    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    nursery: Any = subprocess.Popen(
        [sys.executable, "-P", "-m", "daskmaxent.runtime.cluster.launcher", *preload],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={**_ONE_THREAD, **os.environ, "PYTHONPATH": path},
        start_new_session=True,  # Out of reach of the terminal's Ctrl-C.
    )
    with ExitStack() as stack:
        stack.callback(nursery.communicate)
        stack.callback(nursery.kill)
        with ExitStack() as importing:
            if gc.isenabled():  # Imports make little garbage; collecting takes a fifth of the time.
                importing.callback(gc.enable)
                gc.disable()
            load_kernels(
                KernelUse.TRAINING, notify
            )  # Compiled here if need be, and not by each worker.
            send(None)
            from daskmaxent.runtime.cluster.local_cluster import start_local_cluster
            from daskmaxent.runtime.cluster.session import connected_runtime

        cluster, orders = stack.enter_context(start_local_cluster(options))
        stack.callback(stop)
        send(orders)
        if options.get("dashboard_address", True):
            notify(f"Dask dashboard: {cluster.dashboard_link.removesuffix('status')}")
        where = replace(where, wait_seconds=max(where.wait_seconds, _LEAST_WAIT_SECONDS))
        contact = cluster.scheduler_address, cluster.security
        yield stack.enter_context(connected_runtime(*contact, where, notify, len(orders), nursery))
