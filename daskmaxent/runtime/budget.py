"""`--memory`: what this machine allows a run, and how that is shared among its tasks."""

import math
import os
from contextlib import suppress
from pathlib import Path

from daskmaxent.errors import InputError

IDLE_BYTES = 200 << 20
"""What a process holds before any data: Python, the libraries and the kernels."""
LEAST_TASK_BYTES = 100 << 20
_SHARE_TAKEN = 0.8
"""Of a limit that kills. The rest is for the system's own use and for other processes."""
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def spelled_size(size: float) -> str:
    """Rounded up, as `--memory` takes it."""
    megabytes = math.ceil(size / 2**20)
    return f"{megabytes}M" if megabytes < 1024 else f"{math.ceil(size / 2**30 * 10) / 10:.12g}G"


def _container_limits(root: Path) -> list[int]:
    """Those of this process's control group and of every group above it, in either version."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for controller in _LIMIT_FILES.keys() & controllers.split(","):
                for folder in (Path(group), *Path(group).parents):
                    place = root / "sys/fs/cgroup" / controller / folder.relative_to("/")
                    with suppress(OSError, ValueError):  # Absent, or "max".
                        limits.append(int((place / _LIMIT_FILES[controller]).read_text()))
    return limits


def machine_memory(root: Path = Path("/")) -> int:
    """The default of `--memory`."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        import psutil

        physical = psutil.virtual_memory().total
    return int(_SHARE_TAKEN * min([physical, *_container_limits(root)]))


class NotEnoughMemory(InputError):
    needed: float


def check_enough(memory: int, needed: float, what: str, otherwise: str = "") -> None:
    if memory < needed:
        refusal = NotEnoughMemory(
            f"{what} needs {spelled_size(needed)} of memory, and this run may use "
            f"{spelled_size(memory)}. Give --memory {spelled_size(needed)} or more{otherwise}."
        )
        refusal.needed = needed
        raise refusal
