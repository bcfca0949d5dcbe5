"""CPU quotas, memory limits, and jobs that share a host but not a memory limit."""

import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from daskmaxent.runtime.cluster.dask_runtime import DaskRuntime
from daskmaxent.runtime.cluster.watchdog import WorkerStatus, this_machine
from daskmaxent.runtime.memory import IDLE_BYTES, default_memory_limit
from daskmaxent.runtime.threads import ThreadRuntime

M, G = 1 << 20, 1 << 30
V1, V2 = "memory.limit_in_bytes", "memory.max"
V1_QUOTA, V1_PERIOD = "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"


@pytest.fixture
def enter_group(tmp_path, save, monkeypatch):
    """Put this process in a control group of a mock system, which has these files."""

    def redirect(method):
        def redirected(path, *args, **options):
            if path.is_relative_to("/proc/self/cgroup") or path.is_relative_to("/sys/fs/cgroup"):
                path = tmp_path / path.relative_to("/")
            return method(path, *args, **options)

        monkeypatch.setattr(Path, method.__name__, redirected)

    redirect(Path.read_text)
    redirect(Path.stat)

    def enter_group(line, contents):
        save("proc/self/cgroup", f"{line}\n")
        for name, content in contents.items():
            save(f"sys/fs/cgroup/{name}", f"{content}\n")

    return enter_group


@pytest.mark.parametrize(
    ("group", "contents", "threads"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/pod/a", {"pod/cpu.max": "250000 100000", "pod/a/cpu.max": "max 100000"}, 3),
        ("2:cpuset:/a\n1:cpu,cpuacct:/docker/a\n0::/", {V1_QUOTA: 40000, V1_PERIOD: 10000}, 4),
        ("1:cpu:/", {V1_QUOTA: -1, V1_PERIOD: 100000}, 8),
    ],
)
def test_a_cpu_quota_limits_the_threads(enter_group, monkeypatch, group, contents, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    enter_group(group, contents)
    assert ThreadRuntime(memory=8 * G).threads == threads


@pytest.mark.parametrize(
    ("groups", "limits", "lowest"),
    [
        pytest.param(None, {}, None, id="no control groups"),
        pytest.param("0::/", {V2: 500 * M}, 500 * M, id="v2 in a container"),
        pytest.param("0::/a/b", {f"a/b/{V2}": "max", f"a/{V2}": 400 * M}, 400 * M, id="v2 above"),
        pytest.param("0::/a/b", {f"a/b/{V2}": 300 * M, f"a/{V2}": G}, 300 * M, id="v2 own"),
        pytest.param("0::/a", {f"a/{V2}": "max", f"b/{V2}": M}, None, id="v2 somebody else's"),
        pytest.param("5:cpu:/b\n4:memory:/a:1\n0::/", {f"memory/a:1/{V1}": G}, G, id="v1"),
        pytest.param("4:cpu,memory:/docker/a", {f"memory/{V1}": G}, G, id="v1 in a container"),
        pytest.param("4:memory:/", {f"memory/{V1}": 2**63 - 4096}, None, id="v1 unlimited"),
    ],
)
def test_the_default_memory_is_most_of_the_lowest_limit(enter_group, groups, limits, lowest):
    if groups:
        enter_group(groups, limits)
    assert default_memory_limit() == int(0.8 * (lowest or psutil.virtual_memory().total))


def task_bytes(enter_group, groups, limits):
    workers = []
    for group in groups:
        enter_group(f"0::/{group}", {f"{name}/memory.max": size for name, size in limits.items()})
        workers.append(WorkerStatus(group, threads=1, memory_limit=None, machine=this_machine()))
    watchdog = SimpleNamespace(client=None, live_workers=workers, require_worker=lambda: None)
    return DaskRuntime(watchdog, memory=None, forked=False).task_bytes


def test_each_job_on_a_host_has_its_own_memory(enter_group):
    size = 1000 * M
    limits = {"job1": size, "job2": size}
    assert task_bytes(enter_group, ["job1/a", "job2/a"], limits) == 0.8 * size - 2 * IDLE_BYTES


def test_the_tasks_of_one_job_share_its_memory(enter_group):
    size = 1000 * M
    limits = {"job": size, "job/a": size, "job/b": size}
    assert 2 * task_bytes(enter_group, ["job/a", "job/b"], limits) == 0.8 * size - 3 * IDLE_BYTES


def test_jobs_together_get_no_more_than_the_host_has(enter_group):
    physical = psutil.virtual_memory().total
    limits = {"job1": physical * 9 // 10, "job2": physical * 9 // 10}
    share = (int(0.8 * physical) - 3 * IDLE_BYTES) // 2
    assert task_bytes(enter_group, ["job1", "job2"], limits) == share
