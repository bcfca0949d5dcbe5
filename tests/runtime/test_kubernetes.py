"""The commands of a cluster file's pods are run, with a stand-in for the Kubernetes API."""

import copy
import json
import os
import re
import shlex
import subprocess
import urllib.request
from contextlib import nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace

import dask.config
import dask.system
import pytest
import yaml
from deploying import AWKWARD, ELSEWHERE, SETTING, VARIABLE, kill_group, on_workers, opened, shipped
from distributed.core import rpc
from distributed.deploy import Cluster
from outside_tools import outside_module
from processes import free_port

from daskmaxent.errors import ClusterError

pytestmark = [pytest.mark.clusters, pytest.mark.usefixtures("in_a_folder")]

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
        words = [re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], word) for word in words]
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


@pytest.mark.parametrize("default_commands", [False, True])
def test_the_pods_commands_run(kubernetes, monkeypatch, default_commands):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "the coordinator's")
    file = shipped("kubernetes")
    file["dask"]["distributed.scheduler.http.routes"] = ["distributed.http.health"]
    expected = SECRETS["daskmaxent-s3"] | {"AWS_DEFAULT_REGION": "us-east-1"}
    if default_commands:  # The file leaves both commands to the operator.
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
    resource = submitted(kubernetes, options, settings)
    name = resource["metadata"]["name"]
    assert re.fullmatch(r"a-[-0-9a-f]{10}", name)
    with dask.config.set(settings), pytest.raises(Submitted):
        operator.KubeCluster(**options | {"name": name})
    for role in ("scheduler", "worker"):
        container(kubernetes.resource, role)["args"][:1] = ["dask", role]
    assert resource == kubernetes.resource


@pytest.mark.parametrize(
    ("original", "wanted"),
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
def test_a_custom_spec_is_kept(kubernetes, original, wanted, in_a_file):
    def resource(worker, scheduler, *env):
        env = [{"name": "OWN", "value": "kept"}, *env]
        worker = {key: shlex.split(text) for key, text in worker.items()}
        pods = {"worker": worker, "scheduler": {"args": scheduler}}
        spec = {
            role: {"spec": {"nodeName": "own", "containers": [{**command, "env": env}]}}
            for role, command in pods.items()
        }
        return {"metadata": {"name": "own"}, "spec": spec}

    custom = resource(original, ["dask-scheduler"])
    Path("spec.yaml").write_text(yaml.safe_dump(custom))
    options = {"custom_cluster_spec": "spec.yaml" if in_a_file else custom}
    added = {"name": VARIABLE, "value": dask.config.serialize({SETTING: "a"})}
    expected = resource(original | wanted, ["dask", "scheduler"], added)
    assert submitted(kubernetes, options, {SETTING: "a"}) == expected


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
