"""The memory that a task has, in a form that travels with it."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import TooLargeError
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.budget import spelled_size


class _NoRoom(TooLargeError):
    needed: float


class Room(NamedTuple):
    task_bytes: int
    memory: int
    tasks: int

    @classmethod
    def of(cls, runtime: Runtime) -> "Room":
        return cls(runtime.task_bytes, runtime.memory, max(runtime.threads, 1))

    def check(self, needed: float, what: str, otherwise: str = "") -> None:
        if needed > self.task_bytes:
            more = self.memory + (needed - self.task_bytes) * self.tasks
            refusal = _NoRoom(
                f"{what} takes {spelled_size(needed)} of memory in one thread, and each has "
                f"{spelled_size(self.task_bytes)}. Give --memory {spelled_size(more)} or more (on "
                f"a cluster, give each worker thread that much){otherwise}."
            )
            refusal.needed = needed
            raise refusal


def make_room(runtime: Runtime, task_bytes: float, what: str, otherwise: str) -> None:
    """Run fewer tasks at once if each needs more than it has, or else refuse."""
    runtime.widen(task_bytes)
    Room.of(runtime).check(task_bytes, what, otherwise)


def with_room(runtime: Runtime, stage: Callable[[Room], T]) -> T:
    """If a task finds that it has too little, run the stage again on fewer threads."""
    while True:
        room = Room.of(runtime)
        try:
            return stage(room)
        except _NoRoom as refusal:
            runtime.widen(max(refusal.needed, 2 * room.task_bytes))  # Few attempts, at any size.
            if runtime.task_bytes <= room.task_bytes:
                raise


def even_runs(sizes: Sequence[int], most: float, threads: int) -> list[slice]:
    """Consecutive items in runs of about equal size, as many for each thread. No run exceeds
    `most` by more than one item."""
    ends, threads = np.cumsum(sizes, dtype=np.int64), max(threads, 1)
    count = threads * int(np.ceil(ends[-1] / most / threads))
    run_of_item = (ends - np.divide(sizes, 2)) * count // ends[-1]
    firsts = np.flatnonzero(np.diff(run_of_item, prepend=-1)).tolist()
    return [slice(*each) for each in pairwise([*firsts, len(sizes)])]
