"""The cluster of docker-compose.yml in real containers, with faults in the middle of its runs.

Every model must have the very weights that this process's threads give.
"""

import json
import os
import shutil
import subprocess
import uuid
from contextlib import contextmanager

import pytest
import runs
from base_image import PROJECT, base_images, run
from outside_tools import command, require
from processes import free_port, wait_until
from runs import Run

from daskmaxent.formats.stored_model import MODEL
from daskmaxent.storage.folder import Folder

pytestmark = [pytest.mark.clusters, pytest.mark.timeout(1800)]  # The first test builds the images.

MODELS = {
    # This solver is slow, and at the optimum a run would need no more workers.
    "plain": ["--solver", "gis"],
    "best": ["--order", "4", "--skips", "--cache", "500"],
}
FLAGS = ["--shards", "3", "--max-iterations", "14", "--tolerance", "0"]
# A dead container's address answers nothing, for which each request would wait five seconds.
QUICK = {"FSSPEC_S3": json.dumps({"config_kwargs": {"connect_timeout": 0.5}})}
# OPENBLAS_CORETYPE chooses another processor's routines, which change the cache's last bits.
SAME_BLAS = {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
OWNER = os.getuid() or 1234


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


class Compose:
    def __init__(self, folder, overrides):
        self.folder = folder
        self.name = f"daskmaxent-test-{uuid.uuid4().hex[:8]}"
        has_plugin = works("docker", "compose", "version")
        tool = ["docker", "compose"] if has_plugin else ["docker-compose"]
        files = ["-f", PROJECT / "docker-compose.yml", "-f", overrides]
        self._command = [*tool, *files, "-p", self.name]
        settings = {
            "CORPUS": str(folder),
            "DASHBOARD_PORT": str(free_port()),
            "DASKMAXENT_STORE_WAIT_SECONDS": "10",
        }
        self._env = os.environ | base_images() | settings

    def __call__(self, *arguments):
        return run(*self._command, *arguments, env=self._env, stdin=subprocess.DEVNULL)

    def scale(self, workers):
        self("up", "--detach", "--no-deps", "--no-recreate", f"--scale=worker={workers}", "worker")

    def containers(self, service=None):
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return run("docker", "ps", "--all", "--quiet", *filters).split()

    @contextmanager
    def trainer(self, *command, options=()):
        arguments = ["run", "--rm", "-T", *options, "trainer", *command]
        try:
            with Run([*self._command, *arguments], env=self._env) as trainer:
                yield trainer
        finally:
            for container in self.containers("trainer"):
                subprocess.run(["docker", "rm", "--force", container], capture_output=True)

    def training(self, model, output, *flags, options=()):
        arguments = ["train.txt", "-o", output, *FLAGS, *MODELS[model], *flags]
        return self.trainer("train", *arguments, options=options)


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


def tables(path):
    folder = Folder.open(path, MODEL)
    return {name: folder.verified_bytes(name) for name in folder.file_infos}


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    require(works("docker", "info"), "a Docker engine")
    folder = tmp_path_factory.mktemp("corpus")
    (folder / "train.txt").write_text("\n".join(runs.sentences(0, 40)) + "\n")
    for path in (folder, folder / "train.txt"):  # Only the owner, who is not the image's user.
        os.chown(path, OWNER, -1)
        path.chmod(0o700)
    overrides = tmp_path_factory.mktemp("compose") / "overrides.yml"
    settings = {"environment": QUICK | SAME_BLAS}
    overrides.write_text(json.dumps({"services": {"worker": settings, "trainer": settings}}))
    compose = Compose(folder, overrides)
    try:
        compose("build")
        for service in ("trainer", "store"):  # These names keep the layers for the next run.
            image = run("docker", "images", "-q", f"{compose.name}?{service}").strip()
            run("docker", "tag", image, f"daskmaxent-test-cache:{service}")
        yield compose
    finally:
        compose("down", "--volumes", "--rmi", "local", "--timeout", "1")


@pytest.fixture(scope="module")
def undisturbed(compose, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    for model, flags in MODELS.items():
        command("train", compose.folder / "train.txt", "-o", folder / model, *FLAGS, *flags)
    return {model: tables(folder / model) for model in MODELS}


def test_one_command_starts_the_cluster_and_returns_the_model(compose, undisturbed):
    with compose.training("plain", "model") as trainer:
        assert trainer.finish() == 0, trainer.log
    assert "Writing the model to s3://daskmaxent/model" in trainer.log
    assert "Compiling" not in trainer.log
    assert tables(compose.folder / "model") == undisturbed["plain"]
    assert {path.stat().st_uid for path in compose.folder.rglob("*")} == {OWNER}

    containers = list(map(inspect, compose.containers()))
    assert len(containers) == 4
    mounts, published = [], []
    for container in containers:
        assert container["Config"]["User"] in ("dask", "1000:1000")
        mounts += [mount["Destination"] for mount in container["Mounts"]]
        for port, bindings in (container["HostConfig"]["PortBindings"] or {}).items():
            published += [(port, binding["HostIp"]) for binding in bindings]
    assert mounts == ["/store"]
    assert published == [("8787/tcp", "127.0.0.1")]


def test_the_trainer_fetches_refuses_a_bad_path_and_takes_signals(compose, undisturbed):
    shutil.rmtree(compose.folder / "model")
    program = "python /src/cluster_configs/compose_trainer.py"
    script = f"{program} fetch model; {program} train train.txt -o /tmp/model; echo status $?"
    with compose.trainer("sh", "-c", f"{script}; exec sleep 60", options=["--no-deps"]) as trainer:
        assert "status 2" in trainer.wait_for("status")
        run("docker", "kill", "--signal", "INT", *compose.containers("trainer"))
        assert trainer.finish() == 130, trainer.log
    assert "/tmp/model is not within the folder of CORPUS" in trainer.log
    assert tables(compose.folder / "model") == undisturbed["plain"]


def has_missed_the_store(containers, since):
    command = ["docker", "logs", "--since", since]
    logs = (subprocess.run([*command, each], capture_output=True).stderr for each in containers)
    return any(b"The store is out of service" in log for log in logs)


def lose_the_store_for_good(compose, model):
    [store] = compose.containers("store")
    options = ["-e", "DASKMAXENT_STORE_WAIT_SECONDS=1"]
    with compose.training(model, model, "--checkpoint-seconds", "0", options=options) as trainer:
        trainer.wait_for("Iteration 2:")
        run("docker", "kill", store)
        status = trainer.finish()
    run("docker", "start", store)
    assert status == 2, trainer.log
    assert "the store has been out of service" in trainer.log and "--resume" in trainer.log
    assert not (compose.folder / model).exists()


@pytest.mark.parametrize("model", MODELS)
def test_a_run_outlasts_every_fault(compose, undisturbed, model):
    """The store's loss ends the first run. The resumed one must go on after each fault, and the
    worker that is added must end it alone."""
    compose.scale(2)
    lose_the_store_for_good(compose, model)
    [store], [first, second] = compose.containers("store"), compose.containers("worker")
    options = ["-e", "DASK_DASKMAXENT__WORKER_TIMEOUT=5s"]
    with compose.training(model, model, "--resume", options=options) as trainer:
        trainer.wait_for("Resuming after iteration")
        run("docker", "kill", first)
        trainer.wait_for("Lost a worker")
        trainer.wait_for("Iteration")

        run("docker", "kill", store)
        clients = [second, *compose.containers("trainer")]
        killed_at = inspect(store)["State"]["FinishedAt"]
        wait_until(lambda: has_missed_the_store(clients, killed_at), "a failed request")
        run("docker", "start", store)
        trainer.wait_for("Iteration")

        run("docker", "network", "disconnect", f"{compose.name}_default", second)
        run("docker", "rm", first)
        compose.scale(2)
        trainer.wait_for("Workers have joined")
        run("docker", "rm", "--force", second)
        trainer.wait_for("Iteration")
        assert trainer.finish() == 0, trainer.log
    assert tables(compose.folder / model) == undisturbed[model]
