"""Comparing the versions of Dask, Python and numpy across a cluster's processes.

Dask's protocol changes between releases, and a mismatch looks like a failure of the network.
Neighbouring releases often work together, so a mismatch is not refused. It is reported in place of
a failure that comes before any task has succeeded.
"""

import asyncio
from typing import Any

from distributed import Security, rpc
from distributed.versions import get_versions

from daskmaxent.errors import ClusterError


class VersionCheck:
    def __init__(self) -> None:
        self.has_worked = False
        """Whether a task has succeeded, which shows that the versions work together."""
        self._mismatches: list[str] = []

    def compare(self, process: str, versions: dict[str, Any]) -> None:
        """Note how this process differs from another, in which `get_versions` gave these."""
        local = _relevant_versions(get_versions())
        remote = _relevant_versions(versions)
        differing = [name for name in local if local[name] != remote[name]]
        if differing:
            there = " and ".join(f"{name} {remote[name]}" for name in differing)
            here = " and ".join(f"{name} {local[name]}" for name in differing)
            self._mismatches.append(f"{process} has {there}, but this process has {here}")

    def ask_scheduler(self, address: str, security: Security | None, seconds: float) -> None:
        """Ask without a `Client`, which a mismatch may keep from connecting. This runs an event
        loop and may hang, so call it on a thread of its own."""

        async def ask() -> Any:
            arguments = (security or Security()).get_connection_args("client")
            async with rpc(address, timeout=seconds, connection_args=arguments) as scheduler:
                return await scheduler.versions()

        self.compare(f"The Dask scheduler at {address}", asyncio.run(ask()))

    def raise_if_mismatched(self, preface: str = "") -> None:
        """Call this before blaming a failure on anything else."""
        if self._mismatches and not self.has_worked:
            raise ClusterError(
                f"{preface}{self._mismatches[0]}. Install the same versions here, on the scheduler "
                "and on every worker, and restart them."
            ) from None


def _relevant_versions(versions: dict[str, Any]) -> dict[str, str]:
    packages = versions["packages"]
    major, minor, *_ = packages["python"].split(".")
    numpy_major, *_ = (packages["numpy"] or "none").split(".")
    return {
        "distributed": packages["distributed"],
        "Python": f"{major}.{minor}",
        "numpy": numpy_major,  # numpy 1 cannot unpickle numpy 2's arrays.
    }
