"""The Dask runtime keeps the contract of `runtime.base`, on a scheduler and two real workers."""

import copy
import errno
import logging
import operator
import os
import socket
import warnings
from collections import Counter
from contextlib import ExitStack
from pickle import dumps

import dask.config
import numpy as np
import probes
import pytest
from distributed import Client
from processes import Cluster, open_and_close, runtime_for, wait_until

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.cluster.calls import ReviewTimer
from daskmaxent.runtime.cluster.watchdog import in_background
from daskmaxent.runtime.memory import IDLE_BYTES
from daskmaxent.runtime.threads import ThreadRuntime

pytestmark = pytest.mark.clusters

DIRECT = "distributed.client.direct-to-workers"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker("--memory-limit", "3GB")
        cluster.add_worker("--nthreads", "2", "--memory-limit", "2GB")
        yield cluster.wait_for_workers()


@pytest.fixture(params=[True, False], ids=["direct", "through the scheduler"])
def runtime(cluster, request):
    with (
        dask.config.set({DIRECT: request.param}),
        runtime_for(scheduler=cluster.address) as runtime,
    ):
        yield runtime


def test_it_knows_its_workers(cluster, runtime):
    assert (runtime.workers, runtime.threads) == (2, 3)
    assert 0.6 * 2e9 < IDLE_BYTES + 2 * runtime.task_bytes < 0.75 * 2e9  # Dask pauses at 0.8.
    ids = runtime.on_each_worker(os.getpid).values()
    assert sorted(ids) == sorted(worker.pid for worker in cluster.workers)


def test_map_keeps_order_and_types_and_draws_arguments_lazily(runtime):
    drawn = []

    def arguments():
        for number in range(20):
            drawn.append(number)
            yield (probes.Pair(number, "x"),)

    results = runtime.map(probes.echo, arguments())
    assert next(results).text == "x"
    assert len(drawn) == 2 * runtime.threads
    assert [pair.number for pair in results] == list(range(1, 20))


def test_a_large_broadcast_value_draws_no_warning_and_avoids_the_scheduler(
    cluster, runtime, tmp_path
):
    large = np.arange(4 << 20)
    with warnings.catch_warnings(), Client(cluster.address) as client:
        warnings.simplefilter("error", UserWarning)
        handle = runtime.broadcast(large, str(tmp_path / "large"))
        kept = runtime.persist(np.sum, [(handle,)] * 3)
        assert runtime.reduce(probes.echo, [(handle,) for handle in kept], max) == large.sum()
        tasks = client.run_on_scheduler(
            lambda dask_scheduler: [len(dumps(t.run_spec)) for t in dask_scheduler.tasks.values()]
        )
    assert len(tasks) >= 3 and max(tasks) < 10_000
    assert list(runtime.map(len, [(runtime.broadcast((1, 2), str(tmp_path / "small")),)])) == [2]
    assert os.listdir(tmp_path) == ["large"]


def test_an_altered_broadcast_file_is_not_unpickled(runtime, tmp_path):
    handle = runtime.broadcast(np.zeros(1 << 16), str(tmp_path / "shared"))
    (tmp_path / "shared").write_bytes(dumps(np.ones(1 << 16)))
    with pytest.raises(InputError, match="shared fails its checksum"):
        list(runtime.map(len, [(handle,)]))


@pytest.mark.parametrize(
    "error", [InputError("a.txt: bad"), OSError(errno.ENOSPC, "full", "/x"), KeyError("k")]
)
def test_errors_arrive_as_themselves(cluster, runtime, error):
    for run in (
        lambda: list(runtime.map(probes.fail, [(error,)])),
        lambda: runtime.reduce(probes.fail, [(error,)] * 3, max),
        lambda: runtime.reduce(abs, [(1,)] * 3, lambda *_: probes.fail(error)),
        lambda: runtime.persist(probes.fail, [(error,)]),
        lambda: runtime.on_each_worker(probes.fail, error),
    ):
        with pytest.raises(type(error)) as caught:
            run()
        assert str(caught.value) == str(error)
    for log in cluster.folder.glob("*.log"):
        assert "Traceback" not in log.read_text()


def test_an_error_does_not_wait_for_other_tasks(runtime, tmp_path):
    calls = [(probes.hold, tmp_path / "started", tmp_path / "go", 1), (probes.fail, KeyError())]
    with pytest.raises(KeyError):
        runtime.reduce(operator.call, calls, max)
    (tmp_path / "go").touch()


@pytest.mark.parametrize("count", [1, 2, 7, 37])
def test_sums_have_the_same_bits_as_on_threads(runtime, count):
    def results(runtime):
        numbers, done = [(number,) for number in range(count)], []
        arguments = [(shard, 0.1) for shard in runtime.persist(probes.make_shard, numbers)]
        total = runtime.reduce(probes.scaled, arguments, np.add, done.append)
        scaled = list(runtime.map(probes.scaled, arguments))
        return total, scaled, done, runtime.reduce(str, numbers, probes.bracket)

    np.testing.assert_equal(results(runtime), results(ThreadRuntime()))


def test_the_coordinator_receives_one_result_and_partial_ones_do_not_pile_up(cluster, runtime):
    def fetched():
        events = client.get_events("all")
        return sum(event["count"] for _, event in events if event["action"] == "gather")

    with Client(cluster.address) as client:
        before = fetched()
        assert runtime.reduce(probes.Counted, [()] * 128, probes.Counted).max_alive < 40
        assert fetched() - before == (0 if dask.config.get(DIRECT) else 1)


def test_an_ended_task_does_not_make_the_coordinator_look_at_the_others(runtime, monkeypatch):
    checked = Counter()

    def finish_if_ended(call, real=runtime._finish_if_ended):
        checked[call] += 1
        return real(call)

    monkeypatch.setattr(runtime, "_finish_if_ended", finish_if_ended)
    monkeypatch.setattr(ReviewTimer, "is_due", lambda *_: False)
    assert runtime.reduce(abs, [(1,)] * 50, operator.add) == 50
    assert list(checked.values()) == [1] * (50 + 13 + 3 + 1)


def test_tasks_go_to_persisted_results_which_end_with_their_handles(cluster, runtime):
    def held():
        return sum(map(len, client.has_what().values()))

    with Client(cluster.address) as client:
        wait_until(lambda: not held(), "clean workers")
        kept = runtime.persist(probes.make_shard, [(number, 1 << 20) for number in range(6)])
        assert all(runtime.map(probes.is_at_home, [(handle,) for handle in kept]))
        derived = runtime.persist(probes.scaled, [(kept[0], 2)])
        del kept
        wait_until(lambda: held() == 1, "one result to be left")
        assert list(runtime.map(len, [(derived[0],)])) == [1 << 20]
        del derived
        wait_until(lambda: not held(), "clean workers")


@pytest.mark.parametrize("queued", [False, True], ids=["before the run", "with ours queued"])
def test_somebody_elses_long_tasks_hold_nothing_up(cluster, tmp_path, queued):
    def occupy(worker, number):
        started = tmp_path / f"started-{number}"
        call = (probes.hold, started, tmp_path / f"go-{worker[-5:]}", None)
        other_tasks.append(client.submit(*call, workers=[worker]))
        wait_until(started.exists, "their task")

    def behind_theirs():
        return [name for name, keys in client.processing().items() if len(keys) > threads[name]]

    with Client(cluster.address) as client, ExitStack() as stack:
        other_tasks, threads = [], client.nthreads()
        small, large = sorted(threads, key=threads.get)
        for worker in threads:
            stack.callback((tmp_path / f"go-{worker[-5:]}").touch)
        if not queued:
            occupy(small, 0)
        runtime = stack.enter_context(runtime_for(client=client))
        # Dask never steals a task that it knows to be this short, and whose argument is this large.
        arguments = [(handle,) for handle in runtime.persist(np.zeros, [(1 << 23,)] * 3)]
        runtime.reduce(len, arguments * 5, operator.add)
        if queued:  # With every thread taken, our tasks queue wherever their arguments are.
            for number, worker in enumerate((small, large, large)):
                occupy(worker, number)
        assert len(runtime.on_each_worker(os.getpid)) == 2
        total = in_background(runtime.reduce, len, arguments, operator.add)
        if queued:
            wait_until(behind_theirs, "our task behind theirs")
            freed = large if small in behind_theirs() else small
            (tmp_path / f"go-{freed[-5:]}").touch()
        assert total.result(60) == 3 << 23
        assert any(future.status == "pending" for future in other_tasks)


@pytest.mark.parametrize("host", [socket.gethostname(), "another"], ids=["here", "elsewhere"])
def test_memory_bounds_the_workers_of_a_machine(cluster, monkeypatch, host):
    monkeypatch.setattr(socket, "gethostname", lambda: host)  # The coordinator's.
    with runtime_for(scheduler=cluster.address, memory="1500M") as runtime:
        assert runtime.memory == 1500 << 20 == 3 * IDLE_BYTES + 3 * runtime.task_bytes
    with pytest.raises(InputError, match="Give --memory 900M"):
        open_and_close(scheduler=cluster.address, memory="800M")


def test_a_busy_worker_is_not_a_lost_one(cluster):
    notices = []
    with (
        dask.config.set({"daskmaxent.worker-timeout": "3s"}),
        runtime_for(scheduler=cluster.address, notify=notices.append) as runtime,
    ):
        assert list(runtime.map(probes.sleep, [(4.5,)])) == [4.5]
    assert not notices


def test_a_users_client_is_left_as_it_was(cluster):
    with Client(cluster.address) as client:
        users_task = client.submit(abs, -5, key="the user's own")
        users_task.result()
        settings, level = copy.deepcopy(dask.config.config), logging.getLogger("distributed").level
        with pytest.raises(ZeroDivisionError), runtime_for(client=client) as runtime:
            kept = runtime.persist(probes.make_shard, [(number,) for number in range(4)])
            unfinished = runtime.map(probes.scaled, [(kept[0], 1), (kept[1], 1)] * 10)
            next(unfinished)
            assert dask.config.config == settings
            raise ZeroDivisionError

        def left():
            return [name for names in client.run(probes.stored_keys).values() for name in names]

        wait_until(lambda: left() == [users_task.key], "the workers to be clean")
        assert dask.config.config == settings
        assert logging.getLogger("distributed").level == level
        assert Client.current() is client
        assert users_task.result() == 5
    with pytest.raises(ClusterError, match="client is closed"):
        open_and_close(client=client)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "--workers and --scheduler"),
        ({"workers": 0}, "--workers is 0"),
        ({"workers": 10**6}, "Each is a process on this machine"),
        ({"workers": "2"}, "--workers is '2'; give a whole number"),
        ({"scheduler": "127.0.0.1"}, "not a scheduler's address"),
        ({"scheduler": "tcp://127.0.0.1:port"}, "not a scheduler's address"),
        ({"scheduler": "http://127.0.0.1:8787"}, "not a scheduler's address"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a distributed.Client"),
        ({"workers": 2, "memory": "500M"}, "2 workers on one machine needs .* Give --memory"),
        ({"workers": 1, "wait_seconds": -1}, "--wait-seconds"),
    ],
)
def test_bad_usage(arguments, message):
    with pytest.raises(InputError, match=message):
        open_and_close(**arguments)
