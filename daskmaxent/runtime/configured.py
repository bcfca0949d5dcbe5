"""`--cluster FILE`: join the cluster that the file names, or start the one that it describes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import dask.config
from distributed import LocalCluster

from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.cluster_file import ClusterFile, read_cluster_file
from daskmaxent.runtime.local import local_runtime
from daskmaxent.runtime.session import (
    connected_runtime,
    quiet_logs,
    scheduler_runtime,
    starting_cluster,
)


@contextmanager
def configured_runtime(
    path: str | Path, wait_seconds: float, notify: Callable[[str], None]
) -> Iterator[Runtime]:
    file = read_cluster_file(path)
    opened: AbstractContextManager[Runtime]
    if file.scheduler is not None:
        expected = file.workers or 1
        opened = scheduler_runtime(file.scheduler, wait_seconds, notify, file.security, expected)
    elif file.cluster_class is LocalCluster:
        size = {"n_workers": file.workers} if file.workers else {}
        opened = local_runtime({**file.options, **size}, wait_seconds, notify)
    else:
        opened = _started_runtime(file, wait_seconds, notify)
    with dask.config.set(file.settings), opened as runtime:
        yield runtime


@contextmanager
def _started_runtime(
    file: ClusterFile, wait_seconds: float, notify: Callable[[str], None]
) -> Iterator[Runtime]:
    assert file.cluster_class is not None
    with quiet_logs(), ExitStack() as stack:
        with starting_cluster(file.cluster_class):
            cluster = stack.enter_context(file.cluster_class(**file.options))
            if file.workers:
                cluster.scale(file.workers)
        if cluster.dashboard_link:
            notify(f"Dask dashboard: {cluster.dashboard_link}")
        address, security = cluster.scheduler_address, getattr(cluster, "security", None)
        expected = file.workers or file.options.get("n_workers") or 1
        yield stack.enter_context(
            connected_runtime(address, security, wait_seconds, notify, expected)
        )
