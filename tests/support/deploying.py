"""Helpers for tests that run what a cluster file starts, on loopback."""

import os
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import yaml
from processes import HERE, environment, runtime_for

CONFIGS = HERE.parents[1] / "cluster_configs"
SETTING = "distributed.dashboard.prometheus.namespace"  # Any text will do for it.
AWKWARD = 'it\'s "$HOME" $(DASK_WORKER_NAME) `echo no` 100%s; \\ é\n#'
VARIABLE = "DASK_INTERNAL_INHERIT_CONFIG"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# All that a process on another machine has: nothing of the coordinator's environment.
ELSEWHERE = {
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.defpath]),
    "PYTHONPATH": environment()["PYTHONPATH"],
}


def shipped(name):
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()) | {"dask": {SETTING: AWKWARD}}


def opened(file, **arguments):
    Path("c.yaml").write_text(yaml.safe_dump(file))
    return runtime_for(cluster="c.yaml", **arguments)


def on_workers(runtime, function, *arguments):
    return list(runtime.on_each_worker(partial(function, *arguments)).values())


def kill_group(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
