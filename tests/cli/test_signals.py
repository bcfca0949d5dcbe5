"""A signal to end stops any command as Ctrl-C does."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
import runs
from processes import environment, still_running, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")

SIGNALS_ITSELF = """
import os, signal, sys
from daskmaxent import __main__, cli
from daskmaxent.storage import files

def write():
    with files.atomic_writer("output"):
        try:
            os.kill(os.getpid(), getattr(signal, sys.argv[1]))
        finally:
            os.kill(os.getpid(), getattr(signal, sys.argv[1]))  # As `timeout` does.
            print("cleaned up")

cli.main = write
__main__.run()
"""


@pytest.mark.parametrize(
    ("prefix", "name", "status", "left"),
    [([], "SIGTERM", 143, []), ([], "SIGHUP", 129, []), (["nohup"], "SIGHUP", 0, ["output"])],
)
def test_no_unfinished_file_is_left(tmp_path, prefix, name, status, left):
    command = [*prefix, sys.executable, "-c", SIGNALS_ITSELF, name]
    ended = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True)
    assert (ended.returncode, ended.stdout) == (status, b"cleaned up\n")
    assert os.listdir(tmp_path) == left


AT_A_BAD_MOMENT = """
import _imp, os, signal, sys, threading, time
from daskmaxent import __main__, cli

class InAFinaliser:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)

def in_an_import():
    def hold_the_import_lock():
        _imp.acquire_lock()
        is_held.set()
        time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGTERM)
        _imp.release_lock()

    is_held = threading.Event()
    threading.Thread(target=hold_the_import_lock).start()
    is_held.wait()
    import colorsys

def run():
    try:
        globals()[sys.argv[1]]()
        time.sleep(20)
        print("went on")
    finally:
        print("import lock held:", _imp.lock_held())

cli.main = run
__main__.run()
"""


@pytest.mark.parametrize("moment", ["InAFinaliser", "in_an_import"])
def test_a_signal_at_a_bad_moment_is_not_lost_and_leaves_no_lock(moment):
    command = [sys.executable, "-c", AT_A_BAD_MOMENT, moment]
    ended = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (143, "import lock held: False\n")


@pytest.mark.clusters
def test_prepare_is_terminated_while_it_waits_for_input(tmp_path):
    command = [sys.executable, "-m", "daskmaxent", "prepare", "-", "-o", "prepared"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment(), stdin=subprocess.PIPE) as run:
        run.stdin.write(b"a b c\n" * 5000)
        run.stdin.flush()
        wait_until(lambda: os.listdir(tmp_path), "the output to be begun")
        run.terminate()
        assert run.wait(60) == 143
    assert os.listdir(tmp_path) == []


@pytest.mark.clusters
def test_a_batch_system_terminates_the_workers_too(tmp_path):
    (tmp_path / "tmp").mkdir()
    options = ("--workers", "1", "--solver", "gis")
    temporary = {"TMPDIR": str(tmp_path / "tmp")}
    with runs.start_training(tmp_path, *options, iterations=runs.ENDLESS, **temporary) as run:
        run.wait_for("Iteration 2:")
        coordinator = psutil.Process(run.process.pid)
        family = coordinator.children(recursive=True)
        for process in (*family, coordinator):
            process.terminate()
        assert run.finish() == 143, run.log
    assert "--resume" in run.log
    assert runs.checkpointed_iterations(tmp_path / "model.work") >= 2
    wait_until(lambda: not still_running(family), "the workers to end")
    assert not list(tmp_path.glob("tmp/daskmaxent*"))


def test_training_from_python_leaves_the_programs_handlers(tmp_path):
    def handler(*_):
        pass

    usual = signal.signal(signal.SIGTERM, handler)
    try:
        before = signal.getsignal(signal.SIGHUP)
        runs.train(["a b"], tmp_path / "model", shards=1, order=1)
        assert signal.getsignal(signal.SIGTERM) is handler
        assert signal.getsignal(signal.SIGHUP) is before
    finally:
        signal.signal(signal.SIGTERM, usual)
