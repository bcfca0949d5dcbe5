"""`--cluster FILE`: the files that ship, and the messages for wrong ones."""

import os
import re
import sys

import pytest
from deploying import CONFIGS
from outside_tools import outside_module
from processes import open_and_close, runtime_for

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.cluster.cluster_file import read_cluster_file

LOCAL = "class: distributed.LocalCluster\n"
RUNNING = "scheduler: tcp://127.0.0.1:8786\n"
SSH = "class: distributed.SSHCluster\n"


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
        (SSH + "options: {host: [a, b]}\n", "did you mean `hosts`"),
        (SSH + "options: {hosts: [a, b], n_workers: 2}\n", "unknown key `options.n_workers`"),
        (SSH + "options: {hosts: [a]}\n", "the scheduler's host, then those of the workers"),
        (SSH + "options: {hosts: ab}\n", "the scheduler's host, then those of the workers"),
        (SSH + "options: {hosts: [a, b], remote_python: [a]}\n", "one entry for each host"),
        ("class: os.getcwd\n", "os.getcwd is not one"),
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
def test_a_wrong_file_is_named_with_the_cause(tmp_path, text, message):
    if text.startswith(SSH):
        outside_module("asyncssh")
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.yaml.*{re.escape(message)}"):
        read_cluster_file(tmp_path / "c.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_however_they_are_spelled_and_saved(tmp_path, encoding):
    text = "dask:\n  daskmaxent: {worker_timeout: 1m}\n  distributed.comm.timeouts: {tcp: 9s}\n"
    (tmp_path / "c.yaml").write_text(RUNNING + text, encoding, newline="\r\n")
    assert read_cluster_file(tmp_path / "c.yaml").settings == {
        "daskmaxent.worker-timeout": "1m",
        "distributed.comm.timeouts.tcp": "9s",
    }


@pytest.mark.parametrize(
    ("package", "extra"), [("dask_kubernetes", "kubernetes"), ("asyncssh", "ssh")]
)
def test_a_missing_extra_is_named(monkeypatch, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=re.escape(f"pip install 'daskmaxent[{extra}]'")):
        read_cluster_file(CONFIGS / f"{extra}.yaml")


def test_a_function_must_make_a_cluster(tmp_path):
    (tmp_path / "c.yaml").write_text("class: json.dumps\noptions: {obj: 1, passed_on: 2}\n")
    assert read_cluster_file(tmp_path / "c.yaml").options == {"obj": 1, "passed_on": 2}
    (tmp_path / "c.yaml").write_text("class: shlex.quote\noptions: {t: a}\n")
    with pytest.raises(InputError, match=re.escape("unknown key `options.t`; use s")):
        read_cluster_file(tmp_path / "c.yaml")
    (tmp_path / "c.yaml").write_text("class: shlex.quote\noptions: {s: a}\n")
    with pytest.raises(ClusterError, match="returned a str, not a Dask cluster"):
        open_and_close(cluster=tmp_path / "c.yaml")


def test_the_local_file_runs():
    with runtime_for(cluster=CONFIGS / "local.yaml") as runtime:
        assert len(set(runtime.on_each_worker(os.getpid).values())) == 2
        assert 0 < runtime.task_bytes < 0.7 * (4 << 30)


def test_local_workers_that_cannot_start_say_why(tmp_path, capfd):
    (tmp_path / "c.yaml").write_text(LOCAL + "workers: 1\noptions: {memory_limit: plenty}\n")
    with pytest.raises(ClusterError, match="local workers have stopped"):
        open_and_close(cluster=tmp_path / "c.yaml")
    assert "plenty" in capfd.readouterr().err
