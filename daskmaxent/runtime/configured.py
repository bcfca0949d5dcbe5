"""`--cluster FILE`: join the cluster that the file names, or start the one that it describes."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import dask.config
from distributed import LocalCluster, SpecCluster
from distributed.deploy import Cluster

from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.runtime.cluster_file import read_cluster_file
from daskmaxent.runtime.launch import launchable
from daskmaxent.runtime.local import local_runtime
from daskmaxent.runtime.session import connected_runtime, quiet_logs, starting_cluster
from daskmaxent.storage.files import PathLike


@contextmanager
def configured_runtime(
    path: PathLike, where: RuntimeOptions, notify: Notify, preload: Sequence[str]
) -> Iterator[Runtime]:
    file = read_cluster_file(path)
    with dask.config.set(file.settings), quiet_logs(), ExitStack() as stack:
        if file.factory is LocalCluster:
            options = file.options | ({"n_workers": file.workers} if file.workers else {})
            yield stack.enter_context(local_runtime(options, where, notify, preload))
            return
        address, security = str(file.scheduler), file.security
        if factory := file.factory:
            with starting_cluster(factory):
                file = stack.enter_context(launchable(file, notify))
                cluster = factory(**file.options)
                if not isinstance(cluster, Cluster):
                    raise TypeError(f"it returned a {type(cluster).__name__}, not a Dask cluster")
                stack.enter_context(cluster)
                if file.workers and _can_scale(cluster, file.workers):
                    cluster.scale(file.workers)
            if cluster.dashboard_link:
                notify(f"Dask dashboard: {cluster.dashboard_link}")
            address, security = cluster.scheduler_address, getattr(cluster, "security", None)
        expected = file.workers or file.options.get("n_workers") or 1
        yield stack.enter_context(connected_runtime(address, security, where, notify, expected))


def _can_scale(cluster: Cluster, workers: int) -> bool:
    """A cluster made from a list of workers, as over SSH, has no pattern for more."""
    if isinstance(cluster, SpecCluster) and not cluster.new_spec:
        return workers < len(cluster.worker_spec)
    return True
