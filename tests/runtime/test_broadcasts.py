"""A worker reads a broadcast file once for a run of tasks, and does not keep it for long."""

import hashlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import wait_until

from daskmaxent.runtime.cluster import broadcasts
from daskmaxent.runtime.cluster.broadcasts import BroadcastFile, with_values


@pytest.fixture
def broadcast(save):
    def broadcast(name, value):
        data = pickle.dumps(value)
        return BroadcastFile(str(save(name, data)), hashlib.sha256(data).digest())

    return broadcast


def test_a_workers_threads_share_one_copy(broadcast):
    file = broadcast("plan", list(range(100_000)))
    with ThreadPoolExecutor(8) as threads:
        calls = list(threads.map(with_values, [(file, number) for number in range(32)]))
    assert [number for _, number in calls] == list(range(32))
    assert all(value is calls[0][0] for value, _ in calls)


def test_only_the_latest_calls_values_are_kept(broadcast):
    plan, first, second = (broadcast(name, [name]) for name in ("plan", "first", "second"))
    kept_plan, kept_first = with_values([plan, first])
    assert with_values(["a call that combines"]) == ["a call that combines"]
    assert with_values([plan, second])[0] is kept_plan
    assert with_values([first])[0] is not kept_first


def test_a_new_value_at_the_same_path_is_read(broadcast):
    assert with_values([broadcast("request", 1)]) == [1]
    assert with_values([broadcast("request", 2)]) == [2]


def test_a_failed_read_is_tried_again(broadcast, tmp_path):
    file = broadcast("plan", 1)
    (tmp_path / "plan").unlink()
    with pytest.raises(FileNotFoundError):
        with_values([file])
    assert with_values([broadcast("plan", 1)]) == [1]


def test_an_idle_worker_lets_go(broadcast, monkeypatch):
    monkeypatch.setattr(broadcasts, "_KEEPING_SECONDS", 0.01)
    assert with_values([broadcast("plan", 1)]) == [1]
    wait_until(lambda: not broadcasts._kept, "the value to be dropped")
