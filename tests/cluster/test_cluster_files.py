"""`--cluster FILE`: the files that ship, and the messages for wrong ones."""

import os
import re
import sys

import pytest
import yaml
from processes import HERE, environment

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.cluster_file import read_cluster_file
from daskmaxent.runtime.connect import open_runtime

CONFIGS = HERE.parents[1] / "cluster_configs"
LOCAL = "class: distributed.LocalCluster\n"
RUNNING = "scheduler: tcp://127.0.0.1:8786\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected keys"),
        ("- a\n", "expected keys"),
        ("a: [\n", "line 2"),
        ("a: !!int x\n", "correct the YAML"),
        ("class: !!python/name:os.getcwd\n", "line 1"),
        (RUNNING + RUNNING, "line 2: the key 'scheduler' is given twice"),
        ("schedular: x\n", "unknown key `schedular`; did you mean `scheduler`?"),
        ("workers: 2\n", "give either"),
        (LOCAL + RUNNING, "give either"),
        (LOCAL + "workers: 0\n", "`workers` must be a whole number"),
        (LOCAL + "workers: yes\n", "`workers` must be a whole number"),
        (LOCAL + "workers: 2\noptions: {n_workers: 3}\n", "keep one"),
        (
            LOCAL + "options: {memory_limt: 1}\n",
            "`options.memory_limt`; did you mean `memory_limit`",
        ),
        (RUNNING + "options: {host: x}\n", "`options` has no effect without `class`"),
        ("class: dask_jobqueue.SLURMCluster\noptions: {wall: 1}\n", "did you mean `walltime`"),
        ("class: pathlib.Path\n", "pathlib.Path is not one"),
        ("class: distributed.Local\n", "cannot import the class distributed.Local"),
        (RUNNING + "dask: {distributed: {com: 1}}\n", "unknown key `dask.distributed.com`"),
        (RUNNING + "dask: {distributed.comm.timeouts.tpc: 1}\n", "distributed.comm.timeouts.tpc`"),
        (RUNNING + "dask: {distributed: 1}\n", "`dask.distributed` is a group of settings"),
        (RUNNING + "tls: {ca_file: a}\n", "must start with tls://"),
        ("scheduler: tls://a:1\ntls: {ca: a}\n", "unknown key `tls.ca`"),
        ("scheduler: tls://a:1\ntls: {ca_file: a.pem}\n", "`tls.ca_file`: there is no file"),
        (
            "scheduler: tls://a:1\ntls: {ca_file: &f c.yaml, certificate: *f, key: *f}\n",
            "give PEM files",
        ),
    ],
)
def test_a_wrong_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.yaml.*{re.escape(message)}"):
        read_cluster_file(tmp_path / "c.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_however_they_are_spelled_and_saved(tmp_path, encoding):
    text = (
        RUNNING
        + "dask:\n  daskmaxent: {worker_timeout: 1m}\n  distributed.comm.timeouts: {tcp: 9s}\n"
    )
    (tmp_path / "c.yaml").write_text(text, encoding, newline="\r\n")
    assert read_cluster_file(tmp_path / "c.yaml").settings == {
        "daskmaxent.worker-timeout": "1m",
        "distributed.comm.timeouts.tcp": "9s",
    }


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_kubernetes", None)
    with pytest.raises(InputError, match=re.escape("pip install 'daskmaxent[kubernetes]'")):
        read_cluster_file(CONFIGS / "kubernetes.yaml")


def test_the_kubernetes_file_makes_the_operators_resource():
    operator = pytest.importorskip("dask_kubernetes.operator")
    options = read_cluster_file(CONFIGS / "kubernetes.yaml").options
    wanted = ("name", "image", "n_workers", "resources", "worker_command")
    workers = operator.make_cluster_spec(**{key: options[key] for key in wanted})["spec"]["worker"]
    assert workers["replicas"] == 4
    assert workers["spec"]["containers"][0]["args"][:4] == ["dask", "worker", "--nthreads", "4"]


def test_the_local_file_runs():
    with open_runtime(cluster=CONFIGS / "local.yaml") as runtime:
        assert len(set(runtime.on_each_worker(os.getpid).values())) == 2
        assert runtime.memory_limit == 4 << 30


def test_local_workers_that_cannot_start_say_why(tmp_path, capfd):
    (tmp_path / "c.yaml").write_text(LOCAL + "workers: 1\noptions: {memory_limit: plenty}\n")
    with (
        pytest.raises(ClusterError, match="local workers have stopped"),
        open_runtime(cluster=tmp_path / "c.yaml"),
    ):
        pass
    assert "plenty" in capfd.readouterr().err


STAND_INS = {
    "sbatch": 'cp "$1" job.sh; setsid bash job.sh >job.log 2>&1 </dev/null & echo "job $!"',
    "scancel": 'echo "$1" >cancelled; kill -KILL -- "-$1" || true',
}


def test_the_slurm_files_job_script_runs(tmp_path, monkeypatch):
    """Stand-ins for SLURM's two commands run the job here, on loopback."""
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    file = yaml.safe_load((CONFIGS / "slurm.yaml").read_text())
    file["workers"] = 1
    file["options"]["scheduler_options"]["host"] = "127.0.0.1"
    file["options"]["worker_extra_args"] = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    (tmp_path / "slurm.yaml").write_text(yaml.safe_dump(file))
    with open_runtime(cluster="slurm.yaml") as runtime:
        assert runtime.threads == 8
        (address,) = runtime.on_each_worker(os.getpid)
        assert address.startswith("tls://127.0.0.1:")
    assert "#SBATCH --cpus-per-task=8" in (tmp_path / "job.sh").read_text()
    assert (tmp_path / "cancelled").exists()
