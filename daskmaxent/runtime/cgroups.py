"""The limits that Linux's control groups put on this process, as in a container or a SLURM job.

A limit holds for a group and all the groups under it, so each group above ours counts too.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class MemoryLimit(NamedTuple):
    size: int
    group: int
    """The inode of the group's folder. Its path would differ from one container to the next."""


def memory_limit() -> MemoryLimit | None:
    """Return the lowest limit. Of equal ones it is the outermost, which most processes share."""
    limits = []
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                size = int((folder / name).read_text())
                limits.append(MemoryLimit(size, folder.stat().st_ino))
    return min(limits, key=lambda limit: limit.size, default=None)


def cpu_quota() -> int | None:
    """Return the quota in cores, rounded up. `dask.system` has it, but is slow to import."""
    quotas = []
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # The file is absent, or says "max".
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:  # Version 1 writes -1 for no limit.
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def _folders(controller: str) -> Iterator[Path]:
    """Yield each group's folder, from the outermost to ours, in cgroups v1 and v2."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        # Version 2 names no controllers, and has one hierarchy for all.
        hierarchy = Path("/sys/fs/cgroup", controller if controllers else "")
        for ancestor in (*reversed(Path(group).parents), Path(group)):
            yield hierarchy / ancestor.relative_to("/")
