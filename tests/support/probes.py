"""Tasks and operations for the runtime's tests. The workers import them from here."""

import os
import signal
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Pair(NamedTuple):
    number: int
    text: str


def echo(value):
    return value


def fail(error):
    raise error


def make_shard(number):
    """Magnitudes so different that any change in the order of addition shows."""
    random = np.random.default_rng(number)
    return random.normal(size=50) * 10.0 ** random.integers(-8, 8, 50)


def scaled(shard, factor):
    return shard * factor, 1


def process_of(shard):
    return os.getpid()


def fail_on_shard(shard, error):
    raise error


def signal_once(marker, number, value=None):
    """The first worker to get here sends itself the signal, and leaves its id in the marker."""
    try:
        os.symlink(str(os.getpid()), marker)
    except FileExistsError:
        return value
    os.kill(os.getpid(), number)
    return value


def signal_once_in_round(shard, marker, number):
    return signal_once(marker, number)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def rest(shard, seconds):
    time.sleep(seconds)
    return seconds


def hold(started, release, value):
    Path(started).touch()
    while not Path(release).exists():
        time.sleep(0.01)
    return value


def leftovers(dask_worker):
    import threading

    threads = [each.name for each in threading.enumerate() if each.name.startswith("daskmaxent")]
    return [*dask_worker.data, *dask_worker.state.actors, *threads]
