"""`--workers N`: its processes, its ports and its end."""

import asyncio
import operator
import os
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress

import probes
import psutil
import pytest
from processes import environment, runtime_for, still_running, wait_until

from daskmaxent.errors import ClusterError
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.connect import open_runtime

pytestmark = pytest.mark.clusters


@pytest.fixture(scope="module")
def local():
    notices = []
    with runtime_for(workers=2, notify=notices.append) as runtime:
        yield runtime, notices


def test_two_processes_listen_only_on_loopback(local):
    runtime, _ = local
    ids = set(runtime.on_each_worker(os.getpid).values())
    assert len(ids - {os.getpid()}) == runtime.threads == 2
    for pid in {*ids, os.getpid()}:
        sockets = psutil.Process(pid).net_connections()
        assert {end.laddr.ip for end in sockets if end.status == "LISTEN"} == {"127.0.0.1"}


def test_no_worker_inherits_the_pipe_that_its_parent_waits_on(local):
    """On Windows it would hang as it starts."""
    inputs = local[0].on_each_worker(os.fstat, 0).values()
    assert [os.path.samestat(status, os.stat(os.devnull)) for status in inputs] == [True, True]


def test_the_dashboard_is_served(local):
    link = next(line for line in local[1] if "dashboard" in line).removeprefix("Dask dashboard: ")
    assert link.startswith("http://127.0.0.1:")
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    for page in (link, link, link + "workers"):
        with fetch(page) as response:
            assert b"Bokeh" in response.read()
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(link + "nothing")


def test_a_killed_worker_is_replaced(local, tmp_path):
    runtime, notices = local
    kept = runtime.persist(probes.make_shard, [(number,) for number in range(8)])
    arguments = [(str(tmp_path / "in-task"), signal.SIGKILL, number) for number in range(8)]
    assert list(runtime.map(probes.signal_once, arguments)) == list(range(8))
    calls = [(len, "a")] * 8 + [(probes.signal_once, str(tmp_path / "in-sum"), signal.SIGKILL, 1)]
    assert runtime.reduce(operator.call, calls, operator.add) == 9
    for number, values in enumerate(runtime.map(probes.scaled, [(shard, 1) for shard in kept])):
        assert (values == probes.make_shard(number).values).all()
    wait_until(lambda: any("Lost a worker (" in notice for notice in notices), "the notice")
    wait_until(lambda: len(runtime.reduce(probes.processes, [()] * 8, set.union)) == 2, "another")


def test_a_task_that_kills_every_worker_is_given_up(local):
    with pytest.raises(ClusterError, match=r"task die lost its worker 6 times.*memory"):
        list(local[0].map(probes.die, [()]))


UNGUARDED = """
import os, sys
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.connect import open_runtime
print("the script ran", flush=True)
with open_runtime(RuntimeOptions(workers=2)) as runtime:
    print(sum(runtime.map(lambda number: 2 * number, [(1,), (2,)])), flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("killed", [False, True], ids=["ends", "is killed"])
def test_a_script_without_a_guard_is_quiet_and_leaves_nothing(tmp_path, killed):
    (tmp_path / "script.py").write_text(UNGUARDED)
    (tmp_path / "tmp").mkdir()
    with ExitStack() as stack:
        with suppress(OSError):  # If this fails, the dashboard's port is busy anyway.
            stack.enter_context(socket.create_server(("127.0.0.1", 8787)))
        script = subprocess.Popen(
            [sys.executable, tmp_path / "script.py"],
            env=environment(TMPDIR=str(tmp_path / "tmp")),
            text=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )
        stack.callback(script.kill)
        assert [script.stdout.readline() for _ in range(2)] == ["the script ran\n", "6\n"]
        family = psutil.Process(script.pid).children(recursive=True)
        assert len(family) >= 2
        if killed:
            script.kill()
        assert script.communicate() == ("", "")
    assert script.returncode == (-signal.SIGKILL if killed else 0)
    wait_until(lambda: not still_running(family), "the workers to end")
    assert not list((tmp_path / "tmp").glob("daskmaxent*"))


def test_the_early_end_of_the_launcher_is_reported(tmp_path, monkeypatch, capfd):
    (tmp_path / "broken.py").write_text("raise SystemExit('it cannot be imported')")
    monkeypatch.syspath_prepend(tmp_path)
    with (
        pytest.raises(ClusterError, match="local workers have stopped"),
        open_runtime(RuntimeOptions(workers=1), preload=["broken"]),
    ):
        pass
    assert "it cannot be imported" in capfd.readouterr().err


def test_threads_need_no_dask():
    code = (
        "import sys; from daskmaxent.runtime.connect import open_runtime\n"
        "from daskmaxent.options import RuntimeOptions\n"
        "with open_runtime(RuntimeOptions()) as runtime:\n"
        "    print(*runtime.map(abs, [(-1,)]), 'dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1 False\n"


def test_inside_a_running_event_loop_as_in_a_notebook():
    async def cell():
        with runtime_for(workers=1) as runtime:
            return runtime.reduce(abs, [(1,), (-1,)], operator.add)

    assert asyncio.run(cell()) == 2
