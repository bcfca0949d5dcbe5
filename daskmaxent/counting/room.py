"""The memory that a counting task has, in a form that travels with it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import LEAST_TASK_BYTES, check_enough, spelled_size
from daskmaxent.runtime.threads import available_cores


class Room(NamedTuple):
    task_bytes: int
    memory: int
    beside_tasks: int
    """The part of the run's `memory` that no task gets."""
    most_tasks: int
    """That would run at once if there were more memory."""

    @classmethod
    def of(cls, runtime: Runtime) -> "Room":
        task_bytes, memory, tasks = runtime.task_bytes, runtime.memory, max(runtime.threads, 1)
        is_held_back = runtime.workers == 1 and task_bytes < 2 * LEAST_TASK_BYTES
        most = max(tasks, available_cores()) if is_held_back else tasks
        return cls(task_bytes, memory, max(memory - tasks * task_bytes, 0), most)

    def check(self, needed: float, what: str, otherwise: str = "") -> None:
        if needed > self.task_bytes:
            in_all = max(self.beside_tasks + needed * self.most_tasks, self.memory + 1)
            what = f"{what} takes {spelled_size(needed)} in one worker thread, so the run"
            check_enough(self.memory, in_all, what, otherwise)


def even_runs(sizes: Sequence[int], most: float, threads: int) -> list[slice]:
    """Consecutive items in runs of about equal size, as many for each thread. No run exceeds
    `most` by more than one item."""
    ends, threads = np.cumsum(sizes), max(threads, 1)
    count = threads * int(np.ceil(ends[-1] / most / threads))
    run_of_item = (ends - np.divide(sizes, 2)) * count // ends[-1]
    firsts = np.flatnonzero(np.diff(run_of_item, prepend=-1)).tolist()
    return [slice(*each) for each in pairwise([*firsts, len(sizes)])]
