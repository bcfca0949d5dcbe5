"""`--cluster FILE`: join the cluster that the file names, or start the one that it describes.

Complete a cluster file's options, so that its processes start and have its `dask:` settings.
"""

import copy
import getpass
import inspect
import json
import math
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import cycle, islice, takewhile
from typing import Any

import dask.config
import yaml
from distributed import LocalCluster, SpecCluster, SSHCluster
from distributed.deploy import Cluster

from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.runtime.cluster.cluster_file import ClusterFile, read_cluster_file
from daskmaxent.runtime.cluster.local_workers import local_runtime
from daskmaxent.runtime.cluster.session import connected_runtime, quiet_logs, starting_cluster
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.files import PathLike


@contextmanager
def configured_runtime(
    path: PathLike, where: RuntimeOptions, notify: Notify, preload: Sequence[str]
) -> Iterator[Runtime]:
    file = read_cluster_file(path)
    with dask.config.set(file.settings), quiet_logs(), ExitStack() as stack:
        if file.factory is LocalCluster:
            options = file.options | ({"n_workers": file.workers} if file.workers else {})
            yield stack.enter_context(local_runtime(options, where, notify, preload))
            return
        address, security = str(file.scheduler), file.security
        if factory := file.factory:
            with starting_cluster(factory):
                file = stack.enter_context(launchable(file, notify))
                cluster = factory(**file.options)
                if not isinstance(cluster, Cluster):
                    raise TypeError(f"it returned a {type(cluster).__name__}, not a Dask cluster")
                stack.enter_context(cluster)
                if file.workers and _can_scale(cluster, file.workers):
                    cluster.scale(file.workers)
            if cluster.dashboard_link:
                notify(f"Dask dashboard: {cluster.dashboard_link}")
            address, security = cluster.scheduler_address, getattr(cluster, "security", None)
        expected = file.workers or file.options.get("n_workers") or 1
        yield stack.enter_context(connected_runtime(address, security, where, notify, expected))


def _can_scale(cluster: Cluster, workers: int) -> bool:
    """A cluster made from a list of workers, as over SSH, has no pattern for more."""
    if isinstance(cluster, SpecCluster) and not cluster.new_spec:
        return workers < len(cluster.worker_spec)
    return True


# Every Dask process reads this variable. It holds base64, which no shell or Kubernetes expands.
_VARIABLE = "DASK_INTERNAL_INHERIT_CONFIG"
_COORDINATORS_OWN = ("jobqueue.", "kubernetes.", "distributed.comm.tls.client.")
_SECRET_NAME = re.compile(r"secret|passw|(token|credentials|_key|_key_id)$", re.IGNORECASE)
_SECRET_VALUE = re.compile(r"PRIVATE KEY-----|://[^/\s]*:[^/\s]+@")
# The arguments of `make_cluster_spec`, and the settings in which KubeCluster finds their defaults.
_POD_DEFAULTS = {
    "name": "name",
    "image": "image",
    "n_workers": "count.start",
    "resources": "resources",
    "env": "env",
    "worker_command": "worker-command",
    "scheduler_service_type": "scheduler-service-type",
    "idle_timeout": "idle-timeout",
    "jupyter": "scheduler-jupyter",
}


@contextmanager
def launchable(file: ClusterFile, notify: Callable[[str], None]) -> Iterator[ClusterFile]:
    """The file to start the cluster from. Enter this with the file's settings in force."""
    factory, options = file.factory, dict(file.options)
    with ExitStack() as stack:
        if factory is SSHCluster:  # It passes on the whole configuration by itself.
            stack.enter_context(dask.config.set(_audible_start()))
            file = replace(file, workers=_spread_over_hosts(options, file.workers))
        elif _derives(factory, "dask_kubernetes.operator", "KubeCluster"):
            options["custom_cluster_spec"] = _pods(options, _publishable(file.settings, notify))
        elif _derives(factory, "dask_jobqueue", "JobQueueCluster") and not _derives(
            factory, "dask_jobqueue.local", "LocalCluster"
        ):  # The local one runs its script without a shell.
            if settings := _publishable(file.settings, notify):
                options["job_script_prologue"] = _prologue(factory, options, settings)
        else:
            stack.enter_context(_inherited_by_children(file.settings))
            takes_size = inspect.isfunction(factory) and (
                "n_workers" in inspect.signature(factory).parameters
            )
            if file.workers and takes_size:  # It may divide the machine by that number.
                options["n_workers"] = file.workers
        yield replace(file, options=options)


def _derives(factory: Any, module: str, name: str) -> bool:
    """Without importing an optional package that the file does not use."""
    return inspect.isclass(factory) and issubclass(
        factory, getattr(sys.modules.get(module), name, ())
    )


def _encoded(settings: dict[str, Any]) -> str:
    return dask.config.serialize(json.loads(json.dumps(settings, default=str)))  # YAML has dates.


def _publishable(settings: dict[str, Any], notify: Callable[[str], None]) -> dict[str, Any]:
    """What may go into a job script or a pod spec, which other people can read."""

    def without_secrets(entries: dict[Any, Any], prefix: str) -> dict[Any, Any]:
        kept = {}
        for name, value in entries.items():
            if isinstance(value, dict):
                kept[name] = without_secrets(value, f"{prefix}{name}.")
            elif value and (_SECRET_NAME.search(str(name)) or _SECRET_VALUE.search(str(value))):
                notify(
                    f"`{prefix}{name}` looks like a secret, so it is not sent to the workers; give "
                    "it to them in a file or a Kubernetes Secret"
                )
            else:
                kept[name] = value
        return kept

    remote = {key: each for key, each in settings.items() if not key.startswith(_COORDINATORS_OWN)}
    return without_secrets(remote, "dask.")


@contextmanager
def _inherited_by_children(settings: dict[str, Any]) -> Iterator[None]:
    earlier = os.environ.get(_VARIABLE)
    inherited = dask.config.deserialize(earlier) if earlier else {}
    os.environ[_VARIABLE] = _encoded(inherited | settings)
    try:
        yield
    finally:
        if earlier is None:
            os.environ.pop(_VARIABLE, None)
        else:
            os.environ[_VARIABLE] = earlier


def _prologue(cluster_class: Any, options: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    section = options.get("config_name") or cluster_class.job_cls.config_name

    def given(name: str) -> list[str]:
        lines = dask.config.get(f"jobqueue.{section}.{name}", None, override_with=options.get(name))
        return list(filter(None, lines or []))

    lines = given("job_script_prologue") or given("env_extra")
    # A batch system stops reading directives at the first command.
    directives = list(takewhile(lambda line: line.startswith("#"), lines))
    return [*directives, f"export {_VARIABLE}={_encoded(settings)}", *lines[len(directives) :]]


def _pods(options: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    resource = _cluster_resource(options)
    for role in ("scheduler", "worker"):
        for container in resource["spec"][role]["spec"]["containers"]:
            _respell_command(container, role)
            env = container.get("env") or []
            if settings and all(each["name"] != _VARIABLE for each in env):
                env = [*env, {"name": _VARIABLE, "value": _encoded(settings)}]
            container["env"] = env
    return resource


def _cluster_resource(options: dict[str, Any]) -> dict[str, Any]:
    """The DaskCluster that KubeCluster would make from these options."""
    from dask_kubernetes.operator import make_cluster_spec

    def given(option: str, setting: str) -> Any:
        return dask.config.get(f"kubernetes.{setting}", override_with=options.get(option))

    if custom := given("custom_cluster_spec", "custom-cluster-spec"):
        is_path = isinstance(custom, str)
        return yaml.safe_load(read_text(custom)) if is_path else copy.deepcopy(custom)
    arguments = {option: given(option, setting) for option, setting in _POD_DEFAULTS.items()}
    fields = {**os.environ, "user": getpass.getuser(), "uuid": str(uuid.uuid4())[:10]}
    return make_cluster_spec(**arguments | {"name": arguments["name"].format(**fields)})


def _respell_command(container: dict[str, Any], role: str) -> None:
    """Distributed no longer installs `dask-ROLE`; `dask ROLE` works with old versions too."""
    program = rf"((?:[^\s=]*/)?dask)-{role}"
    in_script = rf"((?:^|[;&|\n]|\bexec\s)\s*){program}(?!\S)"
    previous = ""
    for key in filter(container.get, ("command", "args")):
        words = []
        for word in map(str, container[key]):
            is_value = re.fullmatch(r"--?\w[\w-]*", previous)
            if re.fullmatch(r"-[a-z]*c", previous):  # As in `sh -c`.
                words.append(re.sub(in_script, rf"\1\2 {role}", word))
            elif not is_value and (found := re.fullmatch(program, word)):
                words += [found[1], role]
            else:
                words.append(word)
            previous = word
        container[key] = words


def _audible_start() -> dict[str, Any]:
    """SSHCluster waits, without a limit, for each process to log its address."""
    levels = dask.config.get("logging", None)
    if not levels or "version" in levels:
        return {}
    return {"logging": levels | {"distributed.scheduler": "info", "distributed.worker": "info"}}


def _spread_over_hosts(options: dict[str, Any], workers: int | None) -> int:
    """SSHCluster cannot scale, so list its workers' hosts as often as needed. How many will run."""
    hosts = len(options["hosts"])
    each = (options.get("worker_options") or {}).get("n_workers", 1)
    logins = math.ceil(workers / each) if workers else hosts - 1
    for key in ("hosts", "connect_options", "remote_python"):
        if isinstance(options.get(key), list):
            for_scheduler, *for_workers = options[key]
            options[key] = [for_scheduler, *islice(cycle(for_workers), logins)]
    return logins * each
