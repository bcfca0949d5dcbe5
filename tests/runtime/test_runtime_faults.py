"""What the runtime does when real workers and schedulers are missing, wrong, killed or frozen."""

import os
import signal

import dask.config
import probes
import pytest
from distributed import Client
from processes import Cluster, free_port, runtime_for, wait_until

from daskmaxent.errors import ClusterError
from daskmaxent.runtime.base import WorkerLost
from daskmaxent.version import __version__

pytestmark = pytest.mark.clusters


def other_package(folder, source):
    """A search path on which `daskmaxent` is this source."""
    (folder / "daskmaxent").mkdir(parents=True)
    (folder / "daskmaxent" / "__init__.py").write_text(source)
    return str(folder)


def test_unreachable_scheduler():
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        pytest.raises(ClusterError, match=f"Cannot reach the Dask scheduler at {address}"),
        runtime_for(scheduler=address, wait_seconds=1),
    ):
        pass


def test_no_workers_then_unfit_workers(tmp_path):
    def refusal(wait_seconds):
        with (
            pytest.raises(ClusterError) as caught,
            runtime_for(scheduler=cluster.address, wait_seconds=wait_seconds),
        ):
            pass
        return str(caught.value)

    with Cluster(tmp_path) as cluster:
        assert f"within 0.5 s. Start some with `dask worker {cluster.address}`" in refusal(0.5)
        missing = other_package(tmp_path / "none", "raise ModuleNotFoundError('not here')")
        cluster.add_worker(PYTHONPATH=missing)
        assert f"cannot import daskmaxent (not here). Install daskmaxent {__version__}" in refusal(
            99
        )
        cluster.workers[0].kill()
        cluster.add_worker(PYTHONPATH=other_package(tmp_path / "old", "__version__ = '0.0.1'"))
        cluster.wait_for_workers()
        assert f"has daskmaxent 0.0.1, but this process has {__version__}" in refusal(99)


def test_late_workers_are_checked_and_used(tmp_path):
    notices = []
    with (
        Cluster(tmp_path, workers=1) as cluster,
        runtime_for(scheduler=cluster.address, notify=notices.append) as runtime,
    ):
        pool, full = runtime.host(4, probes.make_shard), runtime.host(1, probes.make_shard)
        cluster.add_worker(PYTHONPATH=other_package(tmp_path / "old", "__version__ = '0.0.1'"))
        wait_until(lambda: notices, "the old worker to be noticed")
        assert "has daskmaxent 0.0.1" in notices[0] and "left out" in notices[0]
        assert not pool.outgrown()
        first = cluster.workers[0].pid
        assert set(runtime.map(os.getpid, [()] * 6)) == {first}

        late = cluster.add_worker().pid
        wait_until(pool.outgrown, "the new worker")
        assert not full.outgrown()
        assert (
            runtime.host(4, probes.make_shard).each(probes.process_of) == [first] * 2 + [late] * 2
        )


def test_a_frozen_worker_is_given_up_and_taken_back(tmp_path):
    with (
        Cluster(tmp_path, workers=2) as cluster,
        dask.config.set({"daskmaxent.worker-timeout": "3s"}),
        runtime_for(scheduler=cluster.wait_for_workers().address) as runtime,
    ):
        marker = str(tmp_path / "in-task")
        arguments = [(marker, signal.SIGSTOP, number) for number in range(8)]
        assert list(runtime.map(probes.signal_once, arguments)) == list(range(8))
        pool = runtime.host(2, probes.make_shard)
        assert int(os.readlink(marker)) not in pool.each(probes.process_of)
        os.kill(int(os.readlink(marker)), signal.SIGCONT)
        wait_until(pool.outgrown, "the worker's return")
        pool.close()

        pool = runtime.host(2, probes.make_shard)
        with pytest.raises(WorkerLost, match="sent no heartbeat"):
            pool.each(probes.signal_once_in_round, str(tmp_path / "in-round"), signal.SIGSTOP)
        pool.close()
        assert runtime.host(2, probes.make_shard).sum(probes.scaled, 1)[1] == 2


def test_no_replacement_comes_then_the_scheduler_dies(tmp_path):
    with (
        Cluster(tmp_path, workers=1) as cluster,
        runtime_for(scheduler=cluster.wait_for_workers().address, wait_seconds=2) as runtime,
    ):
        with pytest.raises(ClusterError, match=r"No workers joined .* --resume"):
            list(runtime.map(probes.die, [()]))
        cluster.add_worker()
        cluster.wait_for_workers()
        pool = runtime.host(2, probes.make_shard)
        cluster.scheduler.kill()
        with pytest.raises(ClusterError, match=r"scheduler at .* is gone.* --resume"):
            with pytest.raises(WorkerLost):  # Whichever is noticed first.
                pool.each(probes.rest, 100)
            pool.close()
            runtime.host(2, probes.make_shard)
        with pytest.raises(ClusterError, match="is gone"):
            list(runtime.map(abs, [(1,)]))


def test_a_worker_paused_for_memory_is_named(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add_worker("--memory-limit", "10MB")
        with (
            pytest.raises(ClusterError, match="paused for lack of memory"),
            runtime_for(scheduler=cluster.wait_for_workers().address, wait_seconds=2) as runtime,
        ):
            list(runtime.map(abs, [(1,)] * 1000))


def test_the_scheduler_sees_demand_though_rounds_are_not_tasks(tmp_path):
    """Idle timeouts and adaptive scaling go by tasks."""

    def transitions():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.transition_counter)

    with (
        Cluster(tmp_path, workers=1) as cluster,
        Client(cluster.address) as client,
        dask.config.set({"daskmaxent.worker-timeout": "2s"}),
        runtime_for(client=client),
    ):
        before = transitions()
        wait_until(lambda: transitions() > before + 8, "several tasks", seconds=30)
