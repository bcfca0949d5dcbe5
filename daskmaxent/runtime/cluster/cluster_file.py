"""Reading and checking the YAML file of `--cluster`. docs/clusters.md describes the format."""

import difflib
import inspect
import os
import pkgutil
import signal
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config
import yaml
from distributed import LocalCluster, Security, SpecCluster, SSHCluster, Worker
from distributed.deploy import Cluster
from distributed.deploy.subprocess import SubprocessCluster

from daskmaxent.errors import InputError
from daskmaxent.runtime.cluster.watchdog import DEFAULT_SILENCE, SILENCE_SETTING
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.files import PathLike

_KEY_TYPES = {
    "scheduler": (str, "an address such as tcp://HOST:8786"),
    "class": (str, "a Dask cluster class such as distributed.LocalCluster"),
    "options": (dict, "a mapping of the class's arguments"),
    "workers": (int, "a whole number, 1 or more"),
    "tls": (dict, "a mapping of ca_file, certificate and key"),
    "dask": (dict, "a mapping of Dask's settings"),
}
_TLS_FILES = {"ca_file": "tls_ca_file", "certificate": "tls_client_cert", "key": "tls_client_key"}
_EXTRA_OF_PACKAGE = {"dask_jobqueue": "slurm", "dask_kubernetes": "kubernetes", "asyncssh": "ssh"}
_NOT_OPTIONS = {"self", "asynchronous", "loop"}
_NOT_LOCAL_OPTIONS = {"processes", "worker_class", "silence_logs", "nthreads", "nanny"}
_FILLED_BY_FACTORIES = {"workers", "scheduler", "worker", "name"}
# The keys of these are the user's to choose, or have no entry among Dask's defaults.
_UNCHECKED_SETTINGS = {"logging", "environ", "pre-spawn-environ", "default-task-durations"}


@dataclass(frozen=True)
class ClusterFile:
    """Either `scheduler` or `factory` is set."""

    scheduler: str | None
    security: Security | None
    factory: Callable[..., Cluster] | None
    """A cluster class, or a function that makes a cluster."""
    options: dict[str, Any]
    workers: int | None
    settings: dict[str, Any]
    """Dask's configuration, by dotted name."""


class _UniqueKeyLoader(yaml.SafeLoader):
    """Refuses a key given twice, of which YAML's usual readers silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_cluster_file(path: PathLike) -> ClusterFile:
    text = read_text(path)
    try:
        return _interpret(_parse(text), Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        entries = yaml.load(text, _UniqueKeyLoader)
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}: " if mark else ""
        problem = getattr(error, "problem", None) or error
        raise InputError(f"{place}{problem}; correct the YAML") from None
    if not isinstance(entries, dict):
        raise InputError("expected keys such as `scheduler:` or `class:`; see cluster_configs/")
    _refuse_unknown(entries, _KEY_TYPES, "")
    entries = {key: value for key, value in entries.items() if value is not None}
    for key, value in entries.items():
        value_type, expected = _KEY_TYPES[key]
        if type(value) is not value_type or (isinstance(value, int) and value < 1):
            raise InputError(f"`{key}` must be {expected}")
    return entries


def _interpret(entries: dict[str, Any], folder: Path) -> ClusterFile:
    if ("scheduler" in entries) == ("class" in entries):
        raise InputError("give either `scheduler` (a running cluster) or `class` (one to start)")
    for key, needed in (("options", "class"), ("tls", "scheduler")):
        if key in entries and needed not in entries:
            raise InputError(f"`{key}` has no effect without `{needed}`; remove it")
    options = entries.get("options", {})
    factory = _import_factory(entries["class"]) if "class" in entries else None
    if factory and (names := _option_names(factory)) is not None:
        _refuse_unknown(options, names, "options.")
    if factory is SSHCluster:
        _check_hosts(options)
    if "workers" in entries and "n_workers" in options:
        raise InputError("`workers` and `options.n_workers` say the same; keep one")
    security = None
    if "tls" in entries:
        security = _load_security(entries["tls"], entries["scheduler"], folder)
    # The class's own package has by now added its settings to Dask's defaults.
    known = dask.config.merge(*dask.config.defaults)
    dask.config.set({SILENCE_SETTING: DEFAULT_SILENCE, "logging": None}, config=known)
    settings = _flatten_settings(entries.get("dask", {}), known, "")
    return ClusterFile(
        entries.get("scheduler"), security, factory, options, entries.get("workers"), settings
    )


def _refuse_unknown(keys: Collection[Any], known: Collection[str], prefix: str) -> None:
    for key in keys:
        if key not in known:
            near = difflib.get_close_matches(str(key), known, 1)
            fix = f"did you mean `{near[0]}`?" if near else f"use {', '.join(sorted(known))}"
            raise InputError(f"unknown key `{prefix}{key}`; {fix}")


def _import_factory(name: str) -> Callable[..., Cluster]:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        factory = pkgutil.resolve_name(name)
        if factory is SSHCluster:  # Dask imports this only once it connects.
            pkgutil.resolve_name("asyncssh")
    except (ImportError, AttributeError, ValueError) as error:
        extra = _EXTRA_OF_PACKAGE.get(getattr(error, "name", None) or "")
        fix = f"pip install 'daskmaxent[{extra}]'" if extra else "check its spelling and package"
        raise InputError(f"cannot import the class {name} ({error}); {fix}") from None
    if signal.getsignal(signal.SIGINT) is not on_interrupt:
        signal.signal(signal.SIGINT, on_interrupt)  # Importing dask-jobqueue makes it a plain exit.
    is_function = inspect.isfunction(factory) or inspect.ismethod(factory)
    if not (is_function or (inspect.isclass(factory) and issubclass(factory, Cluster))):
        raise InputError(f"`class` must be {_KEY_TYPES['class'][1]}, and {name} is not one")
    return factory


def _option_names(factory: Callable[..., Cluster]) -> set[str] | None:
    """Return the factory's parameters and those that it passes on, or None if it takes any."""
    if factory is LocalCluster:
        return (_parameter_names(LocalCluster) | _parameter_names(Worker)) - _NOT_LOCAL_OPTIONS
    if factory in (SSHCluster, SubprocessCluster):
        return _parameter_names(factory) | (_parameter_names(SpecCluster) - _FILLED_BY_FACTORIES)
    if not inspect.isclass(factory):
        takes_any = inspect.getfullargspec(inspect.unwrap(factory)).varkw
        return None if takes_any else _parameter_names(factory)
    owners = [*factory.__mro__, *getattr(factory, "job_cls", object).__mro__]
    return set().union(*map(_parameter_names, owners))


def _parameter_names(owner: Any) -> set[str]:
    function = owner.__init__ if inspect.isclass(owner) else owner
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    parameters = inspect.signature(function).parameters.values()
    names = {parameter.name for parameter in parameters if parameter.kind not in variadic}
    return names - _NOT_OPTIONS


def _check_hosts(options: dict[str, Any]) -> None:
    hosts = options.get("hosts")
    if not (isinstance(hosts, list) and len(hosts) > 1 and all(type(h) is str for h in hosts)):
        raise InputError(
            "`options.hosts` must list the scheduler's host, then those of the workers"
        )
    for key in ("connect_options", "remote_python"):
        if isinstance(options.get(key), list) and len(options[key]) != len(hosts):
            raise InputError(f"`options.{key}` is a list, so it needs one entry for each host")


def _load_security(tls: dict[str, Any], address: str, folder: Path) -> Security:
    _refuse_unknown(tls, _TLS_FILES, "tls.")
    if address.startswith("tcp://") or "://" not in address:
        raise InputError(f"with `tls`, the scheduler's address must start with tls://: {address}")
    files = {}
    for key, argument in _TLS_FILES.items():
        if not isinstance(tls.get(key), str):
            raise InputError(f"`tls.{key}` must name a PEM file")
        files[argument] = str(folder / os.path.expanduser(tls[key]))
        if not os.path.isfile(files[argument]):
            raise InputError(
                f"`tls.{key}`: there is no file {files[argument]}; a relative path starts at the "
                "cluster file's folder"
            )
    security = Security(require_encryption=True, **files)
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"the files under `tls` cannot be used ({error}); give PEM files, with the key that "
            "belongs to the certificate"
        ) from None
    return security


def _flatten_settings(nested: dict[Any, Any], known: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Return the settings by dotted name, so that setting one leaves its neighbours as they are."""
    flat = {}
    for key, value in nested.items():
        name, _, inner_key = str(key).partition(".")
        name = dask.config.canonical_name(name, known)
        _refuse_unknown([name], known, f"dask.{prefix}")
        if inner_key:
            value = {inner_key: value}
        if name in _UNCHECKED_SETTINGS or not (known[name] and isinstance(known[name], dict)):
            flat[prefix + name] = value
        elif isinstance(value, dict):
            flat.update(_flatten_settings(value, known[name], f"{prefix}{name}."))
        else:
            raise InputError(f"`dask.{prefix}{name}` is a group of settings; give a mapping")
    return flat
