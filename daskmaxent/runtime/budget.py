"""Keeping work within `--memory`, or refusing it with a figure that is enough.

- A `TaskBudget` is one task's share of a runtime that already exists, as in counting and training.
  It travels with the task, which checks its need once it sees the data.
- A `MemoryBudget` is all the memory of a command that has no runtime yet, as in compiling, merging
  or exporting. Those know their need beforehand, and get the threads that fit.

A command that will be refused may pass the limit a little while it works out the figure.
"""

import gc
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.memory import (
    IDLE_BYTES,
    MIN_TASK_BYTES,
    NotEnoughMemory,
    default_memory_limit,
    format_size,
    memory_error,
    release_freed_memory,
)
from daskmaxent.runtime.threads import ThreadRuntime

_CLUSTER_ADVICE = " (on a cluster, also give each worker thread what the step takes)"


class _TaskTooLarge(NotEnoughMemory):
    """A refusal that running fewer tasks at once may cure."""

    task_bytes: float


class TaskBudget(NamedTuple):
    """What one task may hold. The other two fields are the run's, for the advice in a refusal."""

    task_bytes: int
    memory: int
    tasks: int

    @classmethod
    def of(cls, runtime: Runtime) -> "TaskBudget":
        return cls(runtime.task_bytes, runtime.memory, runtime.threads)

    def check(self, needed: float, what: str, otherwise: str = "") -> None:
        if needed > self.task_bytes:
            raise self.error(needed, what, otherwise)

    def error(self, needed: float, what: str, otherwise: str) -> NotEnoughMemory:
        problem = (
            f"{what} takes {format_size(needed)} of memory in one thread, and each has "
            f"{format_size(self.task_bytes)}."
        )
        memory = self.memory + (needed - self.task_bytes) * self.tasks
        error = _TaskTooLarge(problem, memory, _CLUSTER_ADVICE + otherwise)
        error.task_bytes = needed
        return error


def ensure_task_memory(runtime: Runtime, task_bytes: float, what: str, otherwise: str) -> None:
    """Run fewer tasks at once if each needs more than it has, or else refuse."""
    runtime.request_task_bytes(task_bytes)
    TaskBudget.of(runtime).check(task_bytes, what, otherwise)


def retry_with_memory(runtime: Runtime, stage: Callable[[TaskBudget], T]) -> T:
    """Run a stage. If a task finds that it has too little, run it again on fewer threads."""
    while True:
        budget = TaskBudget.of(runtime)
        try:
            return stage(budget)
        except _TaskTooLarge as raised:
            error = raised.with_traceback(None)
        gc.collect()  # The failed tasks' frames hold their arrays in cycles.
        release_freed_memory()
        # Asking for at least twice as much keeps the attempts few at any size.
        runtime.request_task_bytes(max(error.task_bytes, 2 * budget.task_bytes))
        if runtime.task_bytes <= budget.task_bytes:
            raise error


def balanced_slices(sizes: Sequence[int], most: float, threads: int) -> list[slice]:
    """Cut items into slices of about equal total size, the same number for each thread. No slice
    exceeds the size limit by more than one item."""
    ends = np.cumsum(sizes, dtype=np.int64)
    slice_count = threads * int(np.ceil(ends[-1] / most / threads))
    slice_of_item = (ends - np.divide(sizes, 2)) * slice_count // ends[-1]
    firsts = np.flatnonzero(np.diff(slice_of_item, prepend=-1)).tolist()
    return [slice(first, end) for first, end in pairwise([*firsts, len(sizes)])]


class MemoryBudget(NamedTuple):
    """What a whole command may hold. Its work takes `fixed` bytes throughout, and `task` bytes in
    each thread."""

    memory: int
    held: int = 0
    """The bytes taken besides the libraries and the model, such as the parts of an upload."""

    @classmethod
    def of(cls, memory: int | None, held: int = 0) -> "MemoryBudget":
        return cls(memory or default_memory_limit(), held)

    def free_bytes(self, fixed: float) -> int:
        """Return what is left for all the tasks together."""
        return int(self.memory - IDLE_BYTES - self.held - fixed)

    def allows(self, fixed: float, task: float) -> bool:
        return self.memory >= self._memory_for(fixed + task)

    def runtime(self, fixed: float, task: float, what: str, advised: float = 0) -> ThreadRuntime:
        """Return a thread for each task that fits. A refusal asks for at least `advised` bytes."""
        if not self.allows(fixed, task):
            raise memory_error(self.memory, self._memory_for(max(fixed + task, advised)), what)
        usual_threads = ThreadRuntime(memory=self.memory).threads
        threads = min(usual_threads, int(self.free_bytes(fixed) // max(task, 1)))
        return ThreadRuntime(max(threads, 1), self.memory)

    def _memory_for(self, work_bytes: float) -> float:
        return IDLE_BYTES + max(self.held + work_bytes, MIN_TASK_BYTES)
