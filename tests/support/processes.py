"""Real schedulers and workers on loopback, started as a user starts them."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.connect import open_runtime

HERE = Path(__file__).parent
ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def environment(**extra):
    path = os.pathsep.join([str(HERE), str(HERE.parents[1])])
    return {**os.environ, "PYTHONPATH": path, **extra}


def still_running(processes):
    running = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                running.append(process)
    return running


class Cluster:
    """`dask scheduler` and any number of `dask worker`, each a process that a test may kill."""

    def __init__(self, folder, workers=0, options=(), env=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.options = options
        self.env = env or {}
        self.workers = []
        self._file = self.folder / "scheduler.json"
        self._processes = []
        self.scheduler = self._start("scheduler", "--port", "0")
        for _ in range(workers):
            self.add_worker()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()

    @property
    def address(self):
        def read():
            with suppress(OSError, ValueError):
                return json.loads(self._file.read_text())["address"]

        return wait_until(read, "the scheduler")

    def add_worker(self, *options, prefix=(), **env):
        usual = ("--no-nanny", "--nthreads", "1", "--memory-limit", "0")
        self.workers.append(self._start("worker", *usual, *options, prefix=prefix, **env))
        return self.workers[-1]

    def wait_for_workers(self):
        """Wait until every worker that is alive has joined."""

        def is_settled(worker, log):
            return worker.poll() is not None or "Registered to" in log.read_text()

        for worker in self.workers:
            log = self._log(self._processes.index(worker))
            wait_until(partial(is_settled, worker, log), f"a worker ({log})")
        return self

    def _log(self, number):
        return self.folder / f"process-{number}.log"

    def _start(self, role, *options, prefix=(), **env):
        shared = (*ON_LOOPBACK, "--scheduler-file", self._file, *self.options)
        settings = {"DASK_TEMPORARY_DIRECTORY": str(self.folder), **self.env, **env}
        with self._log(len(self._processes)).open("w") as log:
            process = subprocess.Popen(
                [*prefix, sys.executable, "-m", "dask", role, *shared, *options],
                cwd=self.folder,
                env=environment(**settings),
                stdout=log,
                stderr=log,
            )
        self._processes.append(process)
        return process


def cluster_in_this_process(workers):
    """It is quick to start. Its workers have a thread each, and talk over TCP all the same."""
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    sizes = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": "4G"}
    return LocalCluster(processes=False, scheduler_kwargs={"dashboard": False}, **loopback, **sizes)


def runtime_for(notify=lambda _: None, **options):
    return open_runtime(RuntimeOptions(**options), notify)


def open_and_close(**options):
    with runtime_for(**options):
        pass
