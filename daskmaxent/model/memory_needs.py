"""Keeping to `--memory`, for the commands that compile, merge or export a model."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from daskmaxent.runtime.budget import (
    IDLE_BYTES,
    MIN_TASK_BYTES,
    default_memory_limit,
    require_memory,
)
from daskmaxent.runtime.threads import ThreadRuntime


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
