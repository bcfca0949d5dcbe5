"""The runtime on this machine's threads."""

import operator
import os
import signal
import threading

import probes
import pytest

from daskmaxent.runtime.base import CombiningTree
from daskmaxent.runtime.memory import IDLE_BYTES
from daskmaxent.runtime.threads import ThreadRuntime


def plain_tree(leaves):
    if len(leaves) == 1:
        return leaves[0]
    half = 1 << (len(leaves) - 1).bit_length() - 1
    return probes.bracket(plain_tree(leaves[:half]), plain_tree(leaves[half:]))


def test_the_tree_is_fixed_whatever_the_order_of_arrival():
    for count in range(1, 40):
        tree = CombiningTree(count, probes.bracket)
        for number in sorted(range(count), key=lambda number: number * 7 % 11):
            tree.add(number, number)
        assert tree.root == plain_tree(range(count))


def test_a_slow_first_task_leaves_no_thread_idle(tmp_path):
    def calls(count):
        first = (probes.hold, tmp_path / "started", tmp_path / f"go-{count}", 0)
        last = (probes.release, tmp_path / f"go-{count}", count - 1)
        return [first, *((abs, number) for number in range(1, count - 1)), last]

    runtime, done = ThreadRuntime(2), []
    total = runtime.reduce(operator.call, calls(50), probes.bracket, done.append)
    assert (total, done) == (plain_tree(range(50)), list(range(1, 51)))
    assert runtime.persist(operator.call, calls(49)) == list(range(49))
    assert list(runtime.map(operator.call, calls(4))) == list(range(4))


def test_partial_results_do_not_pile_up():
    assert ThreadRuntime(2).reduce(probes.Counted, [()] * 64, probes.Counted).max_alive < 20


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_starts_no_more_tasks(error):
    def task(number):
        started.append(number)
        if number == 20 and error is KeyError:
            raise KeyError
        if number == 20:
            os.kill(os.getpid(), signal.SIGINT)
        return probes.sleep(0.002)

    started, threads = [], threading.active_count()
    with pytest.raises(error):
        ThreadRuntime(2).reduce(task, [(number,) for number in range(2000)], max)
    assert len(started) < 1000 and threading.active_count() <= threads


def test_larger_tasks_cost_threads():
    runtime = ThreadRuntime(8, IDLE_BYTES + (1200 << 20))
    steps = [(100, 8, 150), (350, 3, 400), (0, 3, 400), (5000, 1, 1200)]
    for wanted, threads, task_megabytes in steps:
        runtime.request_task_bytes(wanted << 20)
        assert (runtime.threads, runtime.task_bytes) == (threads, task_megabytes << 20)
