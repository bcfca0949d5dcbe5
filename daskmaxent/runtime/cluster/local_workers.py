"""`--workers N`: the coordinator's side of the launcher, the process that forks local workers.

The launcher is started before Dask is imported here, so that its imports overlap ours.
"""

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
_MIN_WAIT_SECONDS = 120.0  # These workers are sure to come, however busy the machine is.
_STOP_SECONDS = 5


@contextmanager
def local_runtime(
    cluster_options: dict[str, Any], options: RuntimeOptions, notify: Notify, preload: Sequence[str]
) -> Iterator[Runtime]:
    """Run on a `distributed.LocalCluster` that is made with `cluster_options`."""

    def send(message: Any) -> None:
        with suppress(OSError):  # The wait for the workers notices the launcher's early end.
            launcher.stdin.write(pickle.dumps(message))
            launcher.stdin.flush()

    def stop() -> None:
        with suppress(subprocess.TimeoutExpired, OSError):
            # Closing is not enough if the user's process has forked and shares the pipe.
            launcher.communicate(b"\n", _STOP_SECONDS)

    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    launcher: Any = subprocess.Popen(
        [sys.executable, "-P", "-m", "daskmaxent.runtime.cluster.launcher", *preload],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={**_ONE_THREAD, **os.environ, "PYTHONPATH": path},
        start_new_session=True,  # The terminal's Ctrl-C must not reach it.
    )
    with ExitStack() as stack:
        stack.callback(launcher.communicate)
        stack.callback(launcher.kill)
        with ExitStack() as importing:
            if gc.isenabled():  # Imports make little garbage; collecting takes a fifth of the time.
                importing.callback(gc.enable)
                gc.disable()
            # If the kernels need compiling, that is done once, here.
            load_kernels(KernelUse.TRAINING, notify)
            send(None)
            from daskmaxent.runtime.cluster.local_cluster import start_local_cluster
            from daskmaxent.runtime.cluster.session import connected_runtime

        cluster, specs = stack.enter_context(start_local_cluster(cluster_options))
        stack.callback(stop)
        send(specs)
        if cluster_options.get("dashboard_address", True):
            notify(f"Dask dashboard: {cluster.dashboard_link.removesuffix('status')}")
        options = replace(options, wait_seconds=max(options.wait_seconds, _MIN_WAIT_SECONDS))
        connected = connected_runtime(
            cluster.scheduler_address, cluster.security, options, notify, len(specs), launcher
        )
        yield stack.enter_context(connected)
