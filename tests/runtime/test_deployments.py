"""What a cluster file hands to a batch system, Kubernetes or SSH is run here, on loopback."""

import asyncio
import copy
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import urllib.request
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import dask.config
import dask.system
import psutil
import pytest
import yaml
from distributed.core import rpc
from distributed.deploy import Cluster
from outside_tools import outside_module
from processes import (
    HERE,
    ON_LOOPBACK,
    environment,
    free_port,
    runtime_for,
    still_running,
    wait_until,
)

from daskmaxent.errors import ClusterError

pytestmark = pytest.mark.clusters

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


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


# Batch systems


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


# Clusters of child processes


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


# Kubernetes

SECRETS = {"daskmaxent-s3": {"AWS_ACCESS_KEY_ID": "an id", "AWS_SECRET_ACCESS_KEY": "a key"}}


class Submitted(Exception):
    """Ends KubeCluster's start at the point where it would send its resource."""


@pytest.fixture
def kubernetes(monkeypatch):
    """Takes the place of KubeCluster's calls to the API. With `run` set, it starts the pods."""
    module = outside_module("dask_kubernetes.operator.kubecluster.kubecluster")
    state = SimpleNamespace(run=False, resource=None, processes=[], http=f"127.0.0.1:{free_port()}")

    def submit(resource, namespace):
        state.resource = json.loads(json.dumps(resource))
        raise Submitted("submitted")

    def start_pod(pod, *arguments, **overrides):
        (container,) = pod["containers"]
        env = {}
        for entry in container["env"]:
            if reference := entry.get("valueFrom", {}).get("secretKeyRef"):
                secret = SECRETS[reference["name"]]
                if reference["key"] in secret or not reference.get("optional"):
                    env[entry["name"]] = secret[reference["key"]]
            else:
                env[entry["name"]] = entry["value"]
        words = [*container.get("command", []), *container["args"]]
        words = [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], word) for word in words]
        command = [*words, "--host", "127.0.0.1", *arguments]  # The last of an option counts.
        state.processes.append(
            subprocess.Popen(command, env=ELSEWHERE | env | overrides, start_new_session=True)
        )

    async def start(cluster):
        cluster.shutdown_on_close = False  # That would call the API.
        with suppress(Submitted) if state.run else nullcontext():
            await cluster._create_cluster()
        controller = outside_module("dask_kubernetes.operator.controller.controller")
        spec, port = copy.deepcopy(state.resource["spec"]), free_port()
        address = f"tcp://127.0.0.1:{port}"
        start_pod(spec["scheduler"]["spec"], "--port", str(port), "--dashboard-address", state.http)
        for number in range(spec["worker"]["replicas"]):
            deployment = controller.build_worker_deployment_spec(
                "default", "default", cluster.name, number, spec["worker"]["spec"], {}, {}
            )
            pod = deployment["spec"]["template"]["spec"]
            start_pod(pod, "--dashboard-address", "127.0.0.1:0", DASK_SCHEDULER_ADDRESS=address)
        cluster.scheduler_comm, cluster.forwarded_dashboard_port = rpc(address), 0
        await Cluster._start(cluster)

    monkeypatch.setattr(module, "DaskCluster", submit)
    monkeypatch.setattr(module.KubeCluster, "_start", start)
    yield state
    for process in state.processes:
        kill_group(process)
        process.wait()


def submitted(kubernetes, options, settings=None, **arguments):
    file = {"class": "dask_kubernetes.operator.KubeCluster", "options": options, "dask": settings}
    with pytest.raises(ClusterError, match="submitted"), opened(file, **arguments):
        pass
    return kubernetes.resource


def container(resource, role):
    return resource["spec"][role]["spec"]["containers"][0]


@pytest.mark.parametrize("own_file", [False, True])
def test_the_pods_commands_run(kubernetes, monkeypatch, own_file):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "the coordinator's")
    file = shipped("kubernetes")
    file["dask"]["distributed.scheduler.http.routes"] = ["distributed.http.health"]
    expected = SECRETS["daskmaxent-s3"] | {"AWS_DEFAULT_REGION": "us-east-1"}
    if own_file:  # It leaves both commands to the operator.
        expected = {"OWN": "kept"}
        file["options"] = {"env": expected}
    file["options"]["n_workers"] = 1
    kubernetes.run = True
    with opened(file) as runtime:
        assert on_workers(runtime, dask.config.get, SETTING) == [AWKWARD]
        for name, value in expected.items():
            assert on_workers(runtime, os.getenv, name) == [value]
        get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        probe = container(kubernetes.resource, "scheduler")["readinessProbe"]["httpGet"]["path"]
        assert get(f"http://{kubernetes.http}{probe}").read() == b"ok"
        with pytest.raises(OSError, match="404"):  # The scheduler has the settings too.
            get(f"http://{kubernetes.http}/json/counts.json")
    assert "the coordinator's" not in json.dumps(kubernetes.resource)


def test_the_resource_differs_from_the_operators_only_in_its_commands(kubernetes):
    operator = outside_module("dask_kubernetes.operator")
    options = {"name": "a-{uuid}", "jupyter": True, "resources": {"limits": {"memory": "1Gi"}}}
    settings = {
        "kubernetes.image": "own",
        "kubernetes.count.start": 3,
        "kubernetes.idle-timeout": 9,
        "kubernetes.scheduler-service-type": "NodePort",
    }
    ours = submitted(kubernetes, options, settings)
    name = ours["metadata"]["name"]
    assert re.fullmatch(r"a-[-0-9a-f]{10}", name)
    with dask.config.set(settings), pytest.raises(Submitted):
        operator.KubeCluster(**options | {"name": name})
    for role in ("scheduler", "worker"):
        container(kubernetes.resource, role)["args"][:1] = ["dask", role]
    assert ours == kubernetes.resource


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({"args": "dask-worker --name dask-worker"}, {"args": "dask worker --name dask-worker"}),
        ({"command": "/opt/bin/dask-worker"}, {"command": "/opt/bin/dask worker"}),
        ({"args": "tini -- dask-worker"}, {"args": "tini -- dask worker"}),
        ({"args": "dask worker --local-directory=/tmp/dask-worker"}, {}),
        (
            {"command": "sh -c", "args": "'cd dask-worker && exec dask-worker --nanny'"},
            {"args": "'cd dask-worker && exec dask worker --nanny'"},
        ),
    ],
)
@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_custom_spec_is_kept(kubernetes, given, wanted, in_a_file):
    def resource(worker, scheduler, *env):
        env = [{"name": "OWN", "value": "kept"}, *env]
        worker = {key: shlex.split(text) for key, text in worker.items()}
        pods = {"worker": worker, "scheduler": {"args": scheduler}}
        spec = {
            role: {"spec": {"nodeName": "own", "containers": [{**command, "env": env}]}}
            for role, command in pods.items()
        }
        return {"metadata": {"name": "own"}, "spec": spec}

    custom = resource(given, ["dask-scheduler"])
    Path("spec.yaml").write_text(yaml.safe_dump(custom))
    options = {"custom_cluster_spec": "spec.yaml" if in_a_file else custom}
    added = {"name": VARIABLE, "value": dask.config.serialize({SETTING: "a"})}
    assert submitted(kubernetes, options, {SETTING: "a"}) == resource(
        given | wanted, ["dask", "scheduler"], added
    )


def test_secrets_among_the_settings_are_held_back(kubernetes):
    environ = {"AWS_SECRET_ACCESS_KEY": "a", "PROXY": "http://me:b@proxy", "LANG": "C"}
    settings = {
        "distributed.nanny.environ": environ,
        "distributed.comm.tls.worker.key": "-----BEGIN PRIVATE KEY-----\nc",
        "distributed.comm.tls.scheduler.key": "/certs/scheduler.key",
        "kubernetes.image": "own",
    }
    notices = []
    resource = submitted(kubernetes, {}, settings, notify=notices.append)
    (entry,) = container(resource, "worker")["env"]
    assert dask.config.deserialize(entry["value"]) == {
        "distributed.nanny.environ": {"LANG": "C"},
        "distributed.comm.tls.scheduler.key": "/certs/scheduler.key",
    }
    assert len(notices) == 3
    assert "`dask.distributed.nanny.environ.PROXY` looks like a secret" in "".join(notices)


# SSH


@pytest.fixture
def ssh_file():
    """The shipped file, pointed at a server that runs commands for the holder of one new key."""
    asyncssh = outside_module("asyncssh")
    host_key, user_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    user_key.write_private_key("key")
    user_key.write_public_key("key.pub")
    processes, loop = [], asyncio.new_event_loop()

    async def run(session):
        process = await asyncio.create_subprocess_shell(
            session.command,
            env=ELSEWHERE | {"USER": session.get_extra_info("username")},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        processes.append(process)
        async for line in process.stderr:
            with suppress(OSError):
                session.stderr.write(line.decode())
        session.exit(await process.wait())

    async def listen():
        keys = {"server_host_keys": [host_key], "authorized_client_keys": "key.pub"}
        return await asyncssh.listen("127.0.0.1", 0, process_factory=run, **keys)

    async def stop():
        server.close()
        for process in processes:
            if process.returncode is None:
                kill_group(process)
            await process.wait()

    server = loop.run_until_complete(listen())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    port = server.get_port()
    Path("known_hosts").write_text(f"[127.0.0.1]:{port} {host_key.export_public_key().decode()}")
    login = {"port": port, "known_hosts": "known_hosts", "client_keys": ["key"]}
    login |= {"config": None, "agent_path": None}
    file = shipped("ssh")
    options = file["options"]
    options["hosts"] = ["127.0.0.1"] * 3
    options["connect_options"] = [login | {"username": name} for name in ("head", "a", "b")]
    options["scheduler_options"] |= LOOPBACK | {"port": 0}
    options["worker_options"] |= LOOPBACK
    yield file
    asyncio.run_coroutine_threadsafe(stop(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.mark.parametrize(
    ("workers", "each", "users"), [(None, 1, "ab"), (3, 1, "aab"), (2, 2, "aa")]
)
def test_the_ssh_file_runs(ssh_file, workers, each, users):
    ssh_file["workers"] = workers
    ssh_file["options"]["worker_options"]["n_workers"] = each
    if workers:  # Without the nannies, for speed.
        ssh_file["options"]["worker_class"] = "distributed.Worker"
        ssh_file["dask"]["logging"] = {"distributed": "error"}
    with opened(ssh_file) as runtime:
        assert sorted(on_workers(runtime, os.getenv, "USER")) == list(users)
        assert set(on_workers(runtime, dask.config.get, SETTING)) == {AWKWARD}
        assert runtime.threads == 8 * len(users)
        started = list(map(psutil.Process, on_workers(runtime, os.getpid)))
    wait_until(lambda: not still_running(started), "the workers to end")


def test_an_unknown_ssh_host_is_refused(ssh_file):
    Path("known_hosts").write_text("")
    with pytest.raises(ClusterError, match="Host key is not trusted"), opened(ssh_file):
        pass
