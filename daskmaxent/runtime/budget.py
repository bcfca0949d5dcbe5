"""The memory that a task has, in a form that travels with it.

Keeping to `--memory`, for the commands that compile, merge or export a model.
"""

import gc
from collections.abc import Callable, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.memory import (
    IDLE_BYTES,
    MIN_TASK_BYTES,
    NotEnoughMemory,
    default_memory_limit,
    format_size,
    release_freed_memory,
    require_memory,
)
from daskmaxent.runtime.threads import ThreadRuntime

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


class ModelSize(NamedTuple):
    counts: Sequence[int]
    """Of the n-grams, by order."""
    word_bytes: int
    """Of all the words' spellings."""

    @classmethod
    def of_all(cls, sizes: Sequence["ModelSize"]) -> "ModelSize":
        """Their union is no larger."""
        by_order = zip_longest(*(size.counts for size in sizes), fillvalue=0)
        return cls(list(map(sum, by_order)), sum(size.word_bytes for size in sizes))


class MemoryBudget(NamedTuple):
    memory: int
    held: int = 0
    """Besides the libraries and the model, such as the parts of an upload."""

    @classmethod
    def of(cls, memory: int | None, held: int = 0) -> "MemoryBudget":
        return cls(memory or default_memory_limit(), held)

    def free_bytes(self, fixed: float) -> int:
        """For the tasks, if the work holds `fixed` throughout."""
        return int(self.memory - IDLE_BYTES - self.held - fixed)

    def allows(self, fixed: float, task: float) -> bool:
        return self.free_bytes(fixed) >= task and self.memory >= IDLE_BYTES + MIN_TASK_BYTES

    def runtime(self, fixed: float, task: float, what: str, advised: float = 0) -> ThreadRuntime:
        """With a thread for each task that fits.

        All three sizes are in bytes. A refusal asks for the larger of `fixed + task` and `advised`.
        """
        if not self.allows(fixed, task):
            needed = self.held + max(fixed + task, advised)
            require_memory(self.memory, IDLE_BYTES + max(needed, MIN_TASK_BYTES), what)
        usual_threads = ThreadRuntime(memory=self.memory).threads
        threads = min(usual_threads, int(self.free_bytes(fixed) // max(task, 1)))
        return ThreadRuntime(threads, self.memory)
