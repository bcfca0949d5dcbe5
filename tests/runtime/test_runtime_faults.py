"""What the runtime does when real workers and schedulers are missing, wrong, killed or frozen."""

import operator
import os
import shutil
import signal
from pathlib import Path

import dask.config
import numpy as np
import probes
import pytest
from processes import HERE, Cluster, free_port, open_and_close, runtime_for, wait_until

import daskmaxent
from daskmaxent.errors import ClusterError
from daskmaxent.runtime.cluster.watchdog import in_background
from daskmaxent.runtime.memory import IDLE_BYTES, default_memory_limit
from daskmaxent.version import __version__

pytestmark = pytest.mark.clusters


def other_package(folder, source):
    """A search path on which `daskmaxent` is this source."""
    (folder / "daskmaxent").mkdir(parents=True)
    (folder / "daskmaxent" / "__init__.py").write_text(source)
    return str(folder)


def test_unreachable_scheduler():
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(ClusterError, match=f"Cannot reach the Dask scheduler at {address}"):
        open_and_close(scheduler=address, wait_seconds=1)


def test_no_workers_then_unfit_workers(tmp_path):
    def refusal(wait_seconds):
        with pytest.raises(ClusterError) as caught:
            open_and_close(scheduler=cluster.address, wait_seconds=wait_seconds)
        return str(caught.value)

    with Cluster(tmp_path) as cluster:
        assert f"within 0.5 s. Start some with `dask worker {cluster.address}`" in refusal(0.5)
        missing = other_package(tmp_path / "none", "raise ModuleNotFoundError('not here')")
        cluster.add_worker(PYTHONPATH=missing)
        message = refusal(99)
        assert f"cannot import daskmaxent (not here). Install daskmaxent {__version__}" in message
        cluster.workers[0].kill()
        cluster.add_worker(PYTHONPATH=other_package(tmp_path / "old", "__version__ = '0.0.1'"))
        cluster.wait_for_workers()
        assert f"has daskmaxent 0.0.1, but this process has {__version__}" in refusal(99)


def workers_used(runtime):
    return runtime.reduce(probes.processes, [()] * 12, operator.or_)


def test_late_workers_are_checked_and_used(tmp_path):
    notices = []
    with (
        Cluster(tmp_path, workers=1) as cluster,
        runtime_for(scheduler=cluster.address, notify=notices.append) as runtime,
    ):
        first = cluster.workers[0].pid
        assert runtime.task_bytes == default_memory_limit() - 2 * IDLE_BYTES
        # Dask hands the waiting tasks to the newcomers.
        calls = [(probes.hold, tmp_path / "started", tmp_path / "go", {first})]
        calls += [(probes.processes,)] * 7
        used = in_background(runtime.reduce, operator.call, calls, operator.or_)
        old = tmp_path / "old"
        shutil.copytree(Path(daskmaxent.__file__).parent, old / "daskmaxent")
        (old / "daskmaxent" / "version.py").write_text("__version__ = '0.0.1'")
        cluster.add_worker(PYTHONPATH=f"{old}{os.pathsep}{HERE}")
        wait_until(lambda: notices, "the old worker to be noticed")
        assert "has daskmaxent 0.0.1" in notices[0] and "left out" in notices[0]
        (tmp_path / "go").touch()
        assert used.result(60) == workers_used(runtime) == {first}

        late = cluster.add_worker().pid
        wait_until(lambda: "Workers have joined" in notices[-1], "the new worker")
        assert workers_used(runtime) == {first, late}
        assert runtime.task_bytes == (default_memory_limit() - 3 * IDLE_BYTES) // 2
        assert all(worker.poll() is None for worker in cluster.workers)


def test_a_frozen_worker_is_given_up_and_taken_back(tmp_path):
    def thaw(marker):
        frozen = int(os.readlink(marker))
        assert "Lost a worker" in notices[-1] and "sent no heartbeat" in notices[-1]
        assert frozen not in {*workers_used(runtime), *runtime.on_each_worker(os.getpid).values()}
        os.kill(frozen, signal.SIGCONT)
        wait_until(lambda: "Workers have joined" in notices[-1], "the worker's return")
        assert frozen in workers_used(runtime)

    notices = []
    with (
        Cluster(tmp_path, workers=2) as cluster,
        dask.config.set({"daskmaxent.worker-timeout": "2s"}),
        runtime_for(notices.append, scheduler=cluster.wait_for_workers().address) as runtime,
    ):
        marker = str(tmp_path / "in-map")
        arguments = [(marker, signal.SIGSTOP, number) for number in range(8)]
        assert list(runtime.map(probes.signal_once, arguments)) == list(range(8))
        thaw(marker)

        # This time it holds kept results and partial sums.
        marker = str(tmp_path / "in-reduce")
        kept = runtime.persist(probes.make_shard, [(number,) for number in range(24)])
        calls = [(probes.scaled, shard, 1) for shard in kept]
        expected = runtime.reduce(operator.call, calls, np.add)
        calls.append((probes.signal_once, marker, signal.SIGSTOP, 0.0))
        np.testing.assert_equal(runtime.reduce(operator.call, calls, np.add), expected)
        np.testing.assert_equal(runtime.reduce(operator.call, calls, np.add), expected)
        thaw(marker)


def test_no_replacement_comes_then_the_scheduler_dies(tmp_path):
    with (
        Cluster(tmp_path, workers=1) as cluster,
        runtime_for(scheduler=cluster.wait_for_workers().address, wait_seconds=2) as runtime,
    ):
        with pytest.raises(ClusterError, match=r"No workers joined .* --resume"):
            list(runtime.map(probes.die, [()]))
        cluster.add_worker()
        cluster.wait_for_workers()
        held = in_background(runtime.persist, probes.hold, [(tmp_path / "started", "never", 1)])
        wait_until((tmp_path / "started").exists, "the task")
        cluster.scheduler.kill()
        with pytest.raises(ClusterError, match=r"scheduler at .* is gone.* --resume"):
            held.result(60)
        with pytest.raises(ClusterError, match="is gone"):
            list(runtime.map(abs, [(1,)]))


def test_the_scheduler_freezes(tmp_path):
    with (
        Cluster(tmp_path, workers=1) as cluster,
        dask.config.set({"daskmaxent.worker-timeout": "2s"}),
        runtime_for(scheduler=cluster.wait_for_workers().address, wait_seconds=2) as runtime,
    ):
        cluster.scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(ClusterError, match=r"stopped answering.* --resume"):
            runtime.reduce(abs, [(1,)] * 4, max)


def test_a_worker_paused_for_memory_is_named(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add_worker("--memory-limit", "10MB")
        with (
            pytest.raises(ClusterError, match="paused for lack of memory"),
            runtime_for(scheduler=cluster.wait_for_workers().address, wait_seconds=2) as runtime,
        ):
            list(runtime.map(abs, [(1,)] * 1000))
