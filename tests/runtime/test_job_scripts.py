"""The job scripts and child processes that a cluster file asks for are run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import dask.config
import dask.system
import pytest
from deploying import (
    AWKWARD,
    CONFIGS,
    ELSEWHERE,
    LOOPBACK,
    SETTING,
    VARIABLE,
    on_workers,
    opened,
    shipped,
)
from outside_tools import outside_module
from processes import ON_LOOPBACK

from daskmaxent.errors import ClusterError

pytestmark = [pytest.mark.clusters, pytest.mark.usefixtures("in_a_folder")]


def test_the_slurm_files_job_script_runs(tmp_path, monkeypatch):
    clean = shlex.join(["env", "-i", *map("=".join, ELSEWHERE.items())])
    stand_ins = {
        "sbatch": f'cp "$1" job.sh; setsid {clean} bash job.sh &>job.log </dev/null & echo $!',
        "scancel": 'echo "$1" >cancelled; kill -KILL -- "-$1" || true',
    }
    for name, script in stand_ins.items():
        Path(name).write_text(f"#!/bin/bash\n{script}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    file = shipped("slurm") | {"workers": 1}
    file["options"] |= {
        "scheduler_options": LOOPBACK,
        "worker_extra_args": list(ON_LOOPBACK),
        "job_script_prologue": ["#SBATCH --exclusive", "export OWN=kept"],
    }
    with opened(file) as runtime:
        assert runtime.threads == 8
        (address,) = runtime.on_each_worker(os.getpid)
        assert address.startswith("tls://127.0.0.1:")
        assert on_workers(runtime, dask.config.get, SETTING) == [AWKWARD]
        assert on_workers(runtime, os.getenv, "OWN") == ["kept"]
    header = Path("job.sh").read_text().partition("export")[0]
    assert "#SBATCH --cpus-per-task=8" in header
    assert "#SBATCH --exclusive" in header
    assert Path("cancelled").exists()


def test_ctrl_c_is_still_ours_once_the_class_is_imported():
    outside_module("dask_jobqueue")
    script = (
        "import signal, sys\n"
        "from daskmaxent.runtime.cluster.cluster_file import read_cluster_file\n"
        "read_cluster_file(sys.argv[1])\n"
        "assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    )
    subprocess.run([sys.executable, "-c", script, CONFIGS / "slurm.yaml"], check=True)


@pytest.mark.filterwarnings("ignore:env_extra has been renamed", "ignore:OAR Job memory")
@pytest.mark.parametrize(
    ("system", "options", "settings"),
    [
        ("PBS", {"job_script_prologue": ["export OWN=kept"]}, {}),
        ("SGE", {"env_extra": ["export OWN=kept"]}, {}),
        ("LSF", {"use_stdin": True}, {"jobqueue.lsf.job-script-prologue": ["export OWN=kept"]}),
        ("Moab", {"config_name": "pbs"}, {"jobqueue.pbs.env-extra": ["export OWN=kept"]}),
        ("OAR", {"job_script_prologue": ["export OWN=kept"]}, {}),
        ("HTCondor", {"job_script_prologue": ["export OWN=kept"], "disk": "1GB"}, {}),
    ],
)
def test_other_batch_systems_scripts_carry_the_settings(monkeypatch, system, options, settings):
    scripts = []
    cluster_class = getattr(outside_module("dask_jobqueue"), f"{system}Cluster")
    Path("worker.py").write_text(
        f"import os, dask\nprint(ascii([os.getenv('OWN'), dask.config.get({SETTING!r}, None)]))"
    )

    def write_script(cluster):
        scripts.append(cluster.job_script())
        cluster.close()
        raise RuntimeError("not submitted")

    monkeypatch.setattr(cluster_class, "__enter__", write_script)
    usual = {"cores": 1, "memory": "1GB", "scheduler_options": LOOPBACK, "worker_command": "worker"}
    file = {"class": f"dask_jobqueue.{system}Cluster", "options": usual | options}
    with (
        pytest.raises(ClusterError, match="not submitted"),
        opened(file | {"dask": {SETTING: AWKWARD, **settings}}),
    ):
        pass
    (script,) = scripts
    if system == "HTCondor":
        script = re.search(r"""Arguments = "-c '(.*)'"$""", script, re.M)[1]
    printed = subprocess.check_output(["sh", "-c", script], env=ELSEWHERE, text=True)
    assert printed.strip() == ascii(["kept", AWKWARD])


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (
            "distributed.deploy.subprocess.SubprocessCluster",
            {"dashboard_address": "127.0.0.1:0", "worker_kwargs": LOOPBACK},
        ),
        (
            "dask_jobqueue.local.LocalCluster",
            {
                "cores": 1,
                "memory": "2GB",
                "nanny": False,
                "scheduler_options": LOOPBACK,
                "worker_extra_args": list(ON_LOOPBACK),
            },
        ),
    ],
)
def test_child_processes_have_the_settings(monkeypatch, factory, options):
    monkeypatch.setenv("PYTHONPATH", ELSEWHERE["PYTHONPATH"])
    file = {"class": factory, "options": options, "workers": 1, "dask": {SETTING: AWKWARD}}
    with opened(file) as runtime:
        assert on_workers(runtime, dask.config.get, SETTING) == [AWKWARD]
        assert runtime.threads == options.get("cores", dask.system.CPU_COUNT)
    assert VARIABLE not in os.environ
