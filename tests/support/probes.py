"""Tasks for the runtime's tests. The workers import them from here."""

import os
import re
import signal
import time
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import psutil


class Pair(NamedTuple):
    number: int
    text: str


def echo(value):
    return value


def fail(error):
    raise error


@dataclass
class Shard:
    values: np.ndarray
    home: int


def make_shard(number, size=50):
    """The magnitudes are so different that any change in the order of addition shows."""
    random = np.random.default_rng(number)
    return Shard(random.normal(size=size) * 10.0 ** random.integers(-8, 8, size), os.getpid())


def scaled(shard, factor):
    return shard.values * factor


def is_at_home(shard):
    time.sleep(0.02)
    return shard.home == os.getpid()


def bracket(left, right):
    return f"({left} {right})"


def processes():
    time.sleep(0.02)
    return {os.getpid()}


def signal_once(marker, number, value=None):
    """The first worker to get here sends itself the signal, and leaves its id in the marker."""
    with suppress(FileExistsError):
        os.symlink(str(os.getpid()), marker)
        os.kill(os.getpid(), number)
    return value


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def sleep(seconds):
    time.sleep(seconds)
    return seconds


def hold(started, release, value):
    Path(started).touch()
    while not Path(release).exists():
        time.sleep(0.01)
    return value


def release(path, value):
    Path(path).touch()
    return value


class Counted:
    """Knows the most instances that its process has held at once."""

    alive: ClassVar = weakref.WeakSet()

    def __init__(self, *parts):
        time.sleep(0.005)
        self.alive.add(self)
        self.max_alive = max([len(self.alive), *(part.max_alive for part in parts)])


def fill(allocator, size, piece, folder, tasks):
    """Hold so many bytes until all the tasks do. Return the anonymous memory of the whole run."""
    import pyarrow as pa

    held = []
    for _ in range(size // piece):
        block = pa.allocate_buffer(piece) if allocator == "arrow" else np.empty(piece, np.uint8)
        np.frombuffer(block, np.uint8)[::4096] = 1
        held.append(block)
    _meet(folder, "full", tasks)
    coordinator = psutil.Process(int(os.environ["COORDINATOR"]))
    family = [coordinator, *coordinator.children(recursive=True)]
    texts = [Path(f"/proc/{process.pid}/smaps_rollup").read_text() for process in family]
    _meet(folder, "measured", tasks)
    return sum(int(re.search(r"Pss_Anon: *(\d+)", text)[1]) << 10 for text in texts)


def _meet(folder, name, tasks):
    Path(folder, f"{name}-{uuid.uuid4()}").touch()
    while len(list(Path(folder).glob(f"{name}-*"))) % tasks:
        time.sleep(0.01)


def stored_keys(dask_worker):
    return list(dask_worker.data)
