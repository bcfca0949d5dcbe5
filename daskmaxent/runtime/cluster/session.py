"""A connection to a scheduler, for the length of one run."""

import logging
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress
from subprocess import Popen
from typing import Any, cast

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import get_address_host, parse_address, parse_host_port

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.runtime.cluster.dask_runtime import DaskRuntime
from daskmaxent.runtime.cluster.version_check import VersionCheck
from daskmaxent.runtime.cluster.watchdog import Watchdog, in_background

_CLOSE_SECONDS = 3
_MIN_CONNECT_SECONDS = 3.0


class _SelfClosingClient(Client):
    """Dask leaves a client open if the scheduler rejects it, and Python then hangs at its exit."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except Exception:
            with suppress(Exception):  # The first failure is the one to report.
                self.close(timeout=_CLOSE_SECONDS)
            raise


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Dask logs tracebacks for the failures that we recover from or explain ourselves."""
    names = ("distributed", "distributed.client", "tornado.application", "tornado.general", "bokeh")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    if not dask.config.get("logging", None):
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def starting_cluster(factory: Callable[..., Any]) -> Iterator[None]:
    """Turn any failure into a `ClusterError` that names the cluster's class."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")  # Dask takes a free one.
        try:
            yield
        except Exception as error:
            raise ClusterError(
                f"{factory.__name__} could not start ({error}). Check its options."
            ) from error


@contextmanager
def connected_runtime(
    address: str,
    security: Security | None,
    options: RuntimeOptions,
    notify: Notify,
    expected_workers: int = 1,
    launcher: Popen[bytes] | None = None,
) -> Iterator[Runtime]:
    """Connect through a new client, whose closing frees all that we put on the cluster."""
    with quiet_logs():
        versions = VersionCheck()
        client = _connect(address, security, options.wait_seconds, versions)
        try:
            watchdog = Watchdog(client, versions, options.wait_seconds, notify, launcher)
            with closing(watchdog):
                watchdog.start(expected_workers)
                memory = cast(int | None, options.memory)
                yield DaskRuntime(watchdog, memory, forked=launcher is not None)
        finally:
            with suppress(OSError):  # The scheduler may be gone.
                client.close(timeout=_CLOSE_SECONDS)


def scheduler_of(client: Any) -> tuple[str, Security | None]:
    """Return the address and the TLS settings with which a user's client is connected."""
    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.asynchronous:
        raise InputError("client is asynchronous; give one made without asynchronous=True")
    if client.status != "running":
        raise ClusterError(f"The Dask client is {client.status}; give one that is connected.")
    return client.scheduler.address, client.security


def _connect(
    address: str, security: Security | None, wait_seconds: float, versions: VersionCheck
) -> Client:
    try:
        protocol, location = parse_address(address)
        get_address_host(address)
        if protocol in ("tcp", "tls") and not 0 < parse_host_port(location)[1] < 2**16:
            raise ValueError("no such port")
    except ValueError as error:
        raise InputError(
            f"{address!r} is not a scheduler's address ({error}); write it as tcp://HOST:8786"
        ) from None
    dask_timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    seconds = max(min(wait_seconds, dask_timeout), _MIN_CONNECT_SECONDS)
    version_request = in_background(versions.ask_scheduler, address, security, seconds)
    try:
        return _SelfClosingClient(
            address, security=security, timeout=seconds, set_as_default=False, name="daskmaxent"
        )
    except Exception as error:
        wait([version_request], timeout=1)
        versions.raise_if_mismatched()
        cause = error.__cause__ or error
        advice = "Check the address, and that `dask scheduler` is running there"
        if address.startswith("tls://"):
            advice += " and trusts this client's certificate (see cluster_configs/tls.yaml)"
        raise ClusterError(
            f"Cannot reach the Dask scheduler at {address} ({cause or repr(cause)}). {advice}."
        ) from None
