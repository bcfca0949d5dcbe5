"""The Dask runtime keeps the contract of `runtime.base`, on a scheduler and two real workers."""

import copy
import errno
import logging
import os
import warnings

import dask.config
import numpy as np
import probes
import pytest
from distributed import Client
from processes import Cluster, runtime_for, wait_until

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.dask_runtime import share_out
from daskmaxent.runtime.threads import ThreadRuntime

pytestmark = pytest.mark.clusters


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker("--memory-limit", "3GB")
        cluster.add_worker("--nthreads", "2", "--memory-limit", "2GB")
        yield cluster.wait_for_workers()


@pytest.fixture(params=[None, False], ids=["direct", "through the scheduler"])
def runtime(cluster, request):
    with (
        dask.config.set({"distributed.client.direct-to-workers": request.param}),
        runtime_for(scheduler=cluster.address) as runtime,
    ):
        yield runtime


def test_it_knows_its_workers(cluster, runtime):
    assert (runtime.workers, runtime.threads, runtime.memory_limit) == (2, 3, 2_000_000_000)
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


def test_large_arguments_cause_no_warning(runtime):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert list(runtime.map(len, [(bytes(4 << 20),)] * 3)) == [4 << 20] * 3


@pytest.mark.parametrize(
    "error", [InputError("a.txt: bad"), OSError(errno.ENOSPC, "full", "/x"), KeyError("k")]
)
def test_errors_arrive_as_themselves(runtime, error):
    with pytest.raises(type(error)) as from_task:
        list(runtime.map(probes.fail, [(error,)]))
    pool = runtime.host(2, probes.make_shard)
    with pytest.raises(type(error)) as from_round:
        pool.each(probes.fail_on_shard, error)
    assert str(from_task.value) == str(from_round.value) == str(error)
    assert len(pool.each(probes.process_of)) == 2


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_sums_have_the_same_bits_as_on_threads(runtime, count):
    pool = runtime.host(count, probes.make_shard)
    reference = ThreadRuntime().host(count, probes.make_shard)
    np.testing.assert_equal(pool.sum(probes.scaled, 0.1), reference.sum(probes.scaled, 0.1))
    np.testing.assert_equal(pool.each(probes.scaled, 2), reference.each(probes.scaled, 2))
    assert not pool.outgrown()
    for each in (pool, pool, reference):
        each.close()


def test_shards_follow_threads(cluster, runtime):
    homes = runtime.host(9, probes.make_shard).each(probes.process_of)
    assert [homes.count(worker.pid) for worker in cluster.workers] == [3, 6]


def test_share_out_covers_every_shard_once_and_fairly():
    random = np.random.default_rng(0)
    for _ in range(200):
        count, threads = int(random.integers(1, 60)), random.integers(1, 9, random.integers(1, 9))
        runs = share_out(count, threads.tolist())
        assert [number for run in runs for number in run] == list(range(count))
        assert np.all(np.abs([len(run) for run in runs] - count * threads / threads.sum()) < 1)


def test_a_busy_worker_is_not_a_lost_one(cluster):
    with (
        dask.config.set({"daskmaxent.worker-timeout": "3s"}),
        runtime_for(scheduler=cluster.address) as runtime,
    ):
        assert runtime.host(1, probes.make_shard).each(probes.rest, 4.5) == [4.5]


def test_a_users_client_is_left_as_it_was(cluster):
    with Client(cluster.address) as client:
        own = client.submit(abs, -5, key="the user's own")
        own.result()
        settings, level = copy.deepcopy(dask.config.config), logging.getLogger("distributed").level
        with pytest.raises(ZeroDivisionError), runtime_for(client=client) as runtime:
            runtime.host(4, probes.make_shard)
            unfinished = runtime.map(probes.echo, [(1,)] * 20)
            next(unfinished)
            assert dask.config.config == settings
            raise ZeroDivisionError

        def left():
            return [name for names in client.run(probes.leftovers).values() for name in names]

        wait_until(lambda: left() == [own.key], "the workers to be clean")
        assert dask.config.config == settings
        assert logging.getLogger("distributed").level == level
        assert Client.current() is client
        assert own.result() == 5
    with pytest.raises(ClusterError, match="client is closed"), runtime_for(client=client):
        pass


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
        ({"workers": 1, "wait_seconds": -1}, "--wait-seconds"),
    ],
)
def test_bad_usage(arguments, message):
    with pytest.raises(InputError, match=message), runtime_for(**arguments):
        pass
