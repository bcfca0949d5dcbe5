"""`--cluster FILE`: joining the cluster that the file names, or starting the one it describes.

Most of this completes the file's options, so that the processes start and get its `dask:` settings.
Each way of deploying passes those on differently: in the environment, a job script or a pod spec.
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
from collections.abc import Iterator, Sequence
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

# Every Dask process reads this variable. It holds base64, which no shell or Kubernetes expands.
# A worker's own variable for one setting, such as DASK_TEMPORARY_DIRECTORY, overrides it.
_CONFIG_VARIABLE = "DASK_INTERNAL_INHERIT_CONFIG"
_COORDINATOR_ONLY = ("jobqueue.", "kubernetes.", "distributed.comm.tls.client.")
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
def configured_runtime(
    path: PathLike, runtime_options: RuntimeOptions, notify: Notify, preload: Sequence[str]
) -> Iterator[Runtime]:
    file = read_cluster_file(path)
    with dask.config.set(file.settings), quiet_logs(), ExitStack() as stack:
        if file.factory is LocalCluster:
            options = file.options | ({"n_workers": file.workers} if file.workers else {})
            yield stack.enter_context(local_runtime(options, runtime_options, notify, preload))
            return
        address = str(file.scheduler)
        security = file.security
        if factory := file.factory:
            with starting_cluster(factory):
                file = stack.enter_context(_ready_to_launch(file, notify))
                cluster = factory(**file.options)
                if not isinstance(cluster, Cluster):
                    raise TypeError(f"it returned a {type(cluster).__name__}, not a Dask cluster")
                stack.enter_context(cluster)
                if file.workers and _can_scale(cluster, file.workers):
                    cluster.scale(file.workers)
            if cluster.dashboard_link:
                notify(f"Dask dashboard: {cluster.dashboard_link}")
            address = cluster.scheduler_address
            security = getattr(cluster, "security", None)
        expected = file.workers or file.options.get("n_workers") or 1
        connected = connected_runtime(address, security, runtime_options, notify, expected)
        yield stack.enter_context(connected)


def _can_scale(cluster: Cluster, workers: int) -> bool:
    """A cluster made from a list of workers, as over SSH, has no pattern for more."""
    if isinstance(cluster, SpecCluster) and not cluster.new_spec:
        return workers < len(cluster.worker_spec)
    return True


@contextmanager
def _ready_to_launch(file: ClusterFile, notify: Notify) -> Iterator[ClusterFile]:
    """Yield the file with its options completed. Enter this with its settings in force."""
    factory = file.factory
    options = dict(file.options)
    is_job_queue = _is_subclass(factory, "dask_jobqueue", "JobQueueCluster")
    # The local job queue runs its script without a shell, so the script cannot export a variable.
    is_local_queue = _is_subclass(factory, "dask_jobqueue.local", "LocalCluster")
    with ExitStack() as stack:
        if factory is SSHCluster:  # It passes on the whole configuration by itself.
            stack.enter_context(dask.config.set(_address_logging()))
            file = replace(file, workers=_spread_over_hosts(options, file.workers))
        elif _is_subclass(factory, "dask_kubernetes.operator", "KubeCluster"):
            settings = _public_settings(file.settings, notify)
            options["custom_cluster_spec"] = _resource_with_settings(options, settings)
        elif is_job_queue and not is_local_queue:
            if settings := _public_settings(file.settings, notify):
                options["job_script_prologue"] = _job_script_prologue(factory, options, settings)
        else:
            stack.enter_context(_inherited_by_children(file.settings))
            takes_size = inspect.isfunction(factory) and (
                "n_workers" in inspect.signature(factory).parameters
            )
            if file.workers and takes_size:  # It may divide the machine by that number.
                options["n_workers"] = file.workers
        yield replace(file, options=options)


def _is_subclass(factory: Any, module: str, name: str) -> bool:
    """The class is given by name, so as not to import an optional package that is not in use."""
    base = getattr(sys.modules.get(module), name, ())
    return inspect.isclass(factory) and issubclass(factory, base)


def _encode_settings(settings: dict[str, Any]) -> str:
    as_json = json.loads(json.dumps(settings, default=str))  # YAML has dates, and JSON has none.
    return dask.config.serialize(as_json)


def _public_settings(settings: dict[str, Any], notify: Notify) -> dict[str, Any]:
    """Return the settings that may go into a job script or a pod spec, which others can read."""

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

    remote = {key: settings[key] for key in settings if not key.startswith(_COORDINATOR_ONLY)}
    return without_secrets(remote, "dask.")


@contextmanager
def _inherited_by_children(settings: dict[str, Any]) -> Iterator[None]:
    earlier = os.environ.get(_CONFIG_VARIABLE)
    inherited = dask.config.deserialize(earlier) if earlier else {}
    os.environ[_CONFIG_VARIABLE] = _encode_settings(inherited | settings)
    try:
        yield
    finally:
        if earlier is None:
            os.environ.pop(_CONFIG_VARIABLE, None)
        else:
            os.environ[_CONFIG_VARIABLE] = earlier


def _job_script_prologue(
    cluster_class: Any, options: dict[str, Any], settings: dict[str, Any]
) -> list[str]:
    """Add an `export` of the settings, which needs a shell of the `sh` family."""
    section = options.get("config_name") or cluster_class.job_cls.config_name

    def script_lines(name: str) -> list[str]:
        lines = dask.config.get(f"jobqueue.{section}.{name}", None, override_with=options.get(name))
        return list(filter(None, lines or []))

    lines = script_lines("job_script_prologue") or script_lines("env_extra")
    # A batch system stops reading directives at the first command.
    directives = list(takewhile(lambda line: line.startswith("#"), lines))
    export = f"export {_CONFIG_VARIABLE}={_encode_settings(settings)}"
    return [*directives, export, *lines[len(directives) :]]


def _resource_with_settings(options: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    resource = _cluster_resource(options)
    for role in ("scheduler", "worker"):
        for container in resource["spec"][role]["spec"]["containers"]:
            _modernize_command(container, role)
            env = container.get("env") or []
            if settings and all(entry["name"] != _CONFIG_VARIABLE for entry in env):
                env = [*env, {"name": _CONFIG_VARIABLE, "value": _encode_settings(settings)}]
            container["env"] = env
    return resource


def _cluster_resource(options: dict[str, Any]) -> dict[str, Any]:
    """Return the DaskCluster resource that KubeCluster would make from these options."""
    from dask_kubernetes.operator import make_cluster_spec

    def lookup(option: str, setting: str) -> Any:
        return dask.config.get(f"kubernetes.{setting}", override_with=options.get(option))

    if custom := lookup("custom_cluster_spec", "custom-cluster-spec"):
        is_path = isinstance(custom, str)
        return yaml.safe_load(read_text(custom)) if is_path else copy.deepcopy(custom)
    arguments = {option: lookup(option, setting) for option, setting in _POD_DEFAULTS.items()}
    fields = {**os.environ, "user": getpass.getuser(), "uuid": str(uuid.uuid4())[:10]}
    arguments["name"] = arguments["name"].format(**fields)
    return make_cluster_spec(**arguments)


def _modernize_command(container: dict[str, Any], role: str) -> None:
    """Turn `dask-ROLE`, which recent versions of Distributed lack, into `dask ROLE`."""
    program = rf"((?:[^\s=]*/)?dask)-{role}"
    in_script = rf"((?:^|[;&|\n]|\bexec\s)\s*){program}(?!\S)"
    previous = ""
    for key in filter(container.get, ("command", "args")):
        words = []
        for word in map(str, container[key]):
            is_value = re.fullmatch(r"--?\w[\w-]*", previous)
            if re.fullmatch(r"-[a-z]*c", previous):  # The word is a script, as after `sh -c`.
                words.append(re.sub(in_script, rf"\1\2 {role}", word))
            elif not is_value and (match := re.fullmatch(program, word)):
                words += [match[1], role]
            else:
                words.append(word)
            previous = word
        container[key] = words


def _address_logging() -> dict[str, Any]:
    """SSHCluster waits, without a limit, for each process to log its address."""
    levels = dask.config.get("logging", None)
    if not levels or "version" in levels:
        return {}
    return {"logging": levels | {"distributed.scheduler": "info", "distributed.worker": "info"}}


def _spread_over_hosts(options: dict[str, Any], workers: int | None) -> int:
    """SSHCluster cannot scale, so list its hosts as often as needed. Return the worker count."""
    hosts = len(options["hosts"])
    workers_per_login = (options.get("worker_options") or {}).get("n_workers", 1)
    logins = math.ceil(workers / workers_per_login) if workers else hosts - 1
    for key in ("hosts", "connect_options", "remote_python"):
        if isinstance(options.get(key), list):
            for_scheduler, *for_workers = options[key]
            options[key] = [for_scheduler, *islice(cycle(for_workers), logins)]
    return logins * workers_per_login
