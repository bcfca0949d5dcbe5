"""A cluster with another version of Dask. Each process claims one, and fails as real ones do."""

import os

import distributed
import pytest
from processes import Cluster, cluster_in_this_process, open_and_close, runtime_for

from daskmaxent.errors import ClusterError

pytestmark = pytest.mark.clusters

OLDER = """
import distributed.versions

def older(names, real=distributed.versions.get_package_info):
    return real(names) | {"distributed": "2020.1.0", "numpy": "0.9"}

def dask_setup(server):
    distributed.versions.get_package_info = older
    if isinstance(server, distributed.Scheduler):
        server.handlers["identity"] = lambda: server.identity()  # It takes no `n_workers`.
"""
MISMATCH = f"has distributed 2020.1.0 and numpy 0, but .* distributed {distributed.__version__}"


@pytest.fixture
def older(save):
    return "--preload", save("older.py", OLDER)


def test_a_scheduler_that_rejects_us_is_not_unreachable(tmp_path, older):
    with (
        Cluster(tmp_path, options=older) as cluster,
        pytest.raises(ClusterError, match=f"scheduler at .* {MISMATCH}"),
    ):
        open_and_close(scheduler=cluster.address)


def test_a_mismatch_does_not_hide_that_there_are_no_workers(monkeypatch):
    versions = distributed.versions.get_versions()
    versions["packages"]["distributed"] = "2020.1.0"
    monkeypatch.setattr("daskmaxent.runtime.cluster.version_check.get_versions", lambda: versions)
    with (
        cluster_in_this_process(workers=0) as cluster,
        pytest.raises(ClusterError, match=r"start some .* this process has distributed 2020"),
    ):
        open_and_close(scheduler=cluster.scheduler_address, wait_seconds=0.5)


@pytest.mark.filterwarnings("ignore:Mismatched versions")
def test_a_worker_is_used_if_it_works_and_blamed_if_it_dies_at_once(tmp_path, older):
    with Cluster(tmp_path) as cluster:
        cluster.add_worker(*older)
        with runtime_for(scheduler=cluster.wait_for_workers().address) as runtime:
            assert list(runtime.map(abs, [(-1,)])) == [1]
        with (
            runtime_for(scheduler=cluster.address, wait_seconds=5) as runtime,
            pytest.raises(ClusterError, match=f"worker .* {MISMATCH}"),
        ):
            list(runtime.map(os._exit, [(1,)]))
