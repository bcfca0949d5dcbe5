"""The memory that a task has, in a form that travels with it."""

import gc
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.budget import NotEnoughMemory, format_size
from daskmaxent.runtime.memory import release_freed_memory

_ON_A_CLUSTER = " (on a cluster, also give each worker thread what the step takes)"


class _NoRoom(NotEnoughMemory):
    task_bytes: float


class TaskBudget(NamedTuple):
    task_bytes: int
    memory: int
    tasks: int

    @classmethod
    def of(cls, runtime: Runtime) -> "TaskBudget":
        return cls(runtime.task_bytes, runtime.memory, max(runtime.threads, 1))

    def check(self, needed: float, what: str, otherwise: str = "") -> None:
        if needed > self.task_bytes:
            raise self.refusal(needed, what, otherwise)

    def refusal(self, needed: float, what: str, otherwise: str) -> NotEnoughMemory:
        problem = (
            f"{what} takes {format_size(needed)} of memory in one thread, and each has "
            f"{format_size(self.task_bytes)}."
        )
        memory = self.memory + (needed - self.task_bytes) * self.tasks
        refusal = _NoRoom(problem, memory, _ON_A_CLUSTER + otherwise)
        refusal.task_bytes = needed
        return refusal


def ensure_task_memory(runtime: Runtime, task_bytes: float, what: str, otherwise: str) -> None:
    """Run fewer tasks at once if each needs more than it has, or else refuse."""
    runtime.request_task_bytes(task_bytes)
    TaskBudget.of(runtime).check(task_bytes, what, otherwise)


def retry_with_memory(runtime: Runtime, stage: Callable[[TaskBudget], T]) -> T:
    """If a task finds that it has too little, run the stage again on fewer threads."""
    while True:
        room = TaskBudget.of(runtime)
        try:
            return stage(room)
        except _NoRoom as raised:
            refusal = raised.with_traceback(None)
        gc.collect()  # The failed tasks' frames hold their arrays in cycles.
        release_freed_memory()
        # At least twice as much, so that there are few attempts at any size.
        runtime.request_task_bytes(max(refusal.task_bytes, 2 * room.task_bytes))
        if runtime.task_bytes <= room.task_bytes:
            raise refusal


def balanced_slices(sizes: Sequence[int], most: float, threads: int) -> list[slice]:
    """Consecutive items in runs of about equal size, as many for each thread. No run exceeds
    `most` by more than one item."""
    ends, threads = np.cumsum(sizes, dtype=np.int64), max(threads, 1)
    count = threads * int(np.ceil(ends[-1] / most / threads))
    run_of_item = (ends - np.divide(sizes, 2)) * count // ends[-1]
    firsts = np.flatnonzero(np.diff(run_of_item, prepend=-1)).tolist()
    return [slice(*each) for each in pairwise([*firsts, len(sizes)])]
