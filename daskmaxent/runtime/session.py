"""A connection to a scheduler, for the length of one run."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm.addressing import parse_address, parse_host_port
from distributed.comm.registry import get_backend

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.dask_runtime import DaskRuntime, complete
from daskmaxent.runtime.roster import Roster

_CLOSE_SECONDS = 3
_LEAST_CONNECT_SECONDS = 3.0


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
    wait_seconds: float,
    notify: Callable[[str], None],
    expected_workers: int = 1,
    none_can_come: Callable[[], bool] = lambda: False,
) -> Iterator[Runtime]:
    client = _connect(address, security, wait_seconds)
    try:
        roster = Roster(client, wait_seconds, notify, none_can_come)
        try:
            complete(roster, roster.start(expected_workers))
            yield DaskRuntime(roster)
        finally:
            complete(roster, roster.stop())
    finally:
        with suppress(OSError):  # The scheduler may be gone.
            client.close(timeout=_CLOSE_SECONDS)


@contextmanager
def scheduler_runtime(
    address: str,
    wait_seconds: float,
    notify: Callable[[str], None],
    security: Security | None = None,
    expected_workers: int = 1,
) -> Iterator[Runtime]:
    try:
        protocol, location = parse_address(address)
        get_backend(protocol)
        if protocol in ("tcp", "tls") and not 0 < parse_host_port(location)[1] < 2**16:
            raise ValueError("no such port")
    except ValueError as error:
        raise InputError(
            f"{address!r} is not a scheduler's address ({error}); write it as tcp://HOST:8786"
        ) from None
    with (
        quiet_logs(),
        connected_runtime(address, security, wait_seconds, notify, expected_workers) as runtime,
    ):
        yield runtime


@contextmanager
def borrowed_runtime(
    client: Any, wait_seconds: float, notify: Callable[[str], None]
) -> Iterator[Runtime]:
    """Work through a client of our own, whose closing frees all that we put on the cluster."""
    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.asynchronous:
        raise InputError("client is asynchronous; give one made without asynchronous=True")
    if client.status != "running":
        raise ClusterError(f"The Dask client is {client.status}; give one that is connected.")
    address = client.scheduler.address
    with connected_runtime(address, client.security, wait_seconds, notify) as runtime:
        yield runtime


def _connect(address: str, security: Security | None, wait_seconds: float) -> Client:
    usual = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    seconds = max(min(wait_seconds, usual), _LEAST_CONNECT_SECONDS)
    # A round holds one connection to every worker; Dask's default would allow only 512.
    open_files = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 0
    try:
        return Client(
            address,
            security=security,
            timeout=seconds,
            set_as_default=False,
            name="daskmaxent",
            connection_limit=max(512, open_files // 2),
        )
    except Exception as error:
        cause = error.__cause__ or error
        advice = "Check the address, and that `dask scheduler` is running there"
        if address.startswith("tls://"):
            advice += " and trusts this client's certificate (see cluster_configs/tls.yaml)"
        raise ClusterError(
            f"Cannot reach the Dask scheduler at {address} ({cause or repr(cause)}). {advice}."
        ) from None
