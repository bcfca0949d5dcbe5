"""The cluster of docker-compose.yml, in real containers, with one killed and one cut off."""

import json
import os
import re
import shutil
import subprocess
import uuid

import pytest
import runs
from base_image import PROJECT, base_image, run
from outside_tools import require
from processes import free_port, wait_until
from runs import ENDLESS, Run, undisturbed

pytestmark = [pytest.mark.clusters, pytest.mark.timeout(1800)]  # The first test builds the images.

SOLVER = "gis"  # A slow one, since at the optimum a run needs no more workers.


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


class Compose:
    def __init__(self, corpus):
        self.name = f"daskmaxent-test-{uuid.uuid4().hex[:8]}"
        self.network = f"{self.name}_default"
        has_plugin = works("docker", "compose", "version")
        tool = ["docker", "compose"] if has_plugin else ["docker-compose"]
        self._command = [*tool, "-f", PROJECT / "docker-compose.yml", "-p", self.name]
        self._env = {**os.environ, "CORPUS": str(corpus), "DASHBOARD_PORT": str(free_port())}
        if base := base_image():
            self._env["BASE_IMAGE"] = base

    def __call__(self, *arguments):
        return run(*self._command, *arguments, env=self._env, stdin=subprocess.DEVNULL)

    def trainer(self, *command, options=()):
        arguments = ["run", "--rm", "-T", *options, "trainer", *command]
        return Run([*self._command, *arguments], env=self._env)


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    require(works("docker", "info"), "a Docker engine")
    corpus = tmp_path_factory.mktemp("corpus")
    runs.write_corpus(corpus)
    for path in (corpus, *corpus.iterdir()):
        path.chmod(0o755)
    compose = Compose(corpus)
    try:
        compose("build")
        # This name keeps the layers for the next run.
        image = run("docker", "images", "-q", f"{compose.name}?trainer").strip()
        run("docker", "tag", image, "daskmaxent-test-cache")
        yield compose
    finally:
        compose("down", "--volumes", "--rmi", "local", "--timeout", "1")


def training(model, iterations, *options):
    where = ["--cluster", "/src/cluster_configs/compose.yaml"]
    command = ["daskmaxent", "train", "/corpus/train.tsv", "-o", model]
    return [*command, *where, *runs.flags(iterations), "--solver", SOLVER, *options]


def assert_local_result(compose, model, iterations, *options):
    script = f'"$@" && daskmaxent eval {model} /corpus/test.tsv --json'
    command = ["sh", "-c", script, "sh", *training(model, iterations, *options)]
    result = json.loads(compose("run", "--rm", "-T", "trainer", *command))
    assert result["perplexity"] == pytest.approx(undisturbed(iterations, solver=SOLVER), rel=1e-6)


def test_one_command_trains_and_prints_perplexity(compose):
    with compose.trainer() as trainer:
        assert trainer.finish() == 0, trainer.log
    assert re.search(r"perplexity \d+", trainer.log)

    containers = [inspect(container) for container in compose("ps", "-q").split()]
    assert len(containers) == 3
    published = []
    for container in containers:
        wait_until(
            lambda c=container: inspect(c["Id"])["State"]["Health"]["Status"] == "healthy", "health"
        )
        assert run("docker", "exec", container["Id"], "id", "-u") == "1000\n"
        for port, bindings in (container["HostConfig"]["PortBindings"] or {}).items():
            published += [(port, binding["HostIp"]) for binding in bindings]
    assert published == [("8787/tcp", "127.0.0.1")]


def test_it_gives_the_local_result_and_the_trainers_status(compose):
    assert_local_result(compose, "plain", runs.ITERATIONS)
    with compose.trainer("daskmaxent", "train", "absent.txt", "-o", "model") as trainer:
        assert trainer.finish() == 2
    assert "absent.txt" in trainer.log


@pytest.mark.parametrize(
    ("fault", "leave", "come_back"),
    [("killed", "kill", "start"), ("cut-off", "network disconnect {}", "network connect {}")],
)
def test_a_worker_goes_and_returns(compose, fault, leave, come_back):
    name = f"{compose.name}-{fault}"
    options = ("--name", name, "-e", "DASK_DASKMAXENT__WORKER_TIMEOUT=5s")
    with compose.trainer(*training(fault, ENDLESS), options=options) as trainer:
        try:
            trainer.wait_for("Iteration 3:")
            worker = compose("ps", "-q", "worker").split()[0]
            run("docker", *leave.format(compose.network).split(), worker)
            trainer.wait_for("Lost a worker")
            trainer.wait_for("Iteration")
            run("docker", *come_back.format(compose.network).split(), worker)
            trainer.wait_for("Workers have joined")
            trainer.wait_for("Iteration")
            run("docker", "kill", "--signal", "INT", name)
            assert trainer.finish() == 130, trainer.log[-3000:]
        finally:
            subprocess.run(["docker", "rm", "--force", name], capture_output=True)
    reached = int(re.findall(r"Iteration (\d+)", trainer.log)[-1])
    assert_local_result(compose, fault, reached + 2, "--resume")
