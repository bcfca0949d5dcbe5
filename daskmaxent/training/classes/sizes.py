"""The sizes of a class model's shards, and the memory that building and visiting them takes.

A shard is a run of consecutive subproblems. It is sized in *slots*: a slot is a row at one level of
a chain, so there are no more features than slots. The runs depend on nothing but the text. A
subproblem with more slots than a usual shard may be split, into parts of that size.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.ordering import DENSE_SPEEDUP
from daskmaxent.objective.classes.parts import Head
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.classes.traversal import whole_vectors
from daskmaxent.runtime.budget import balanced_slices
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.training.classes.chains import chains_of_config
from daskmaxent.util.array_types import Longs

_USUAL_SHARDS = 16
_MIN_SLOTS_PER_SHARD = 100_000
_MAX_SLOTS_PER_SHARD = 2_000_000
_WORK_PER_FEATURE = 15
# The bytes are those of the arrays that each step holds at its peak.
_MAX_BUILT_BYTES_PER_SLOT = 50
_BUILDING_BYTES_PER_ROW = 170
_BUILDING_BYTES_PER_FEATURE = 80
_MIN_BYTES_PER_HEAD_ROW = 16
_STATE_BYTES_PER_FEATURE = 16
_SOLVING_BYTES_PER_FEATURE = 85
_SOLVING_BYTES_PER_CONTEXT = 40
_SOLVING_BYTES_PER_CELL = 16
_BYTES_PER_SPANNING_FEATURE = 40
_BYTES_PER_HEAD_FEATURE = 420
_BYTES_PER_SHARED_FEATURE = 100


class ShardLayout(NamedTuple):
    rows: Longs
    """The number of rows in each subproblem."""
    slots: Longs
    slots_per_shard: float
    runs: list[slice]
    """The subproblems of each shard, but for those that are split."""

    @classmethod
    def of(cls, factorization: ClassFactorization, rows: Longs) -> "ShardLayout":
        slots = rows * np.repeat(_slots_per_row(factorization.chains), factorization.classes)
        per_shard = _slots_per_shard(slots.sum())
        return cls(rows, slots, per_shard, balanced_slices((slots + 1).tolist(), per_shard, 1))

    def parts(self, subproblem: int) -> int:
        """Return the number of parts that a split would aim at."""
        return int(np.ceil(self.slots[subproblem] / self.slots_per_shard))


def _slots_per_row(chains: Iterable[Chain]) -> list[int]:
    """Return the levels of a subproblem that predicts a class, and of one that predicts a word."""
    local_chains = [chain for chain in chains if not chain.shared]
    return [
        sum(len(chain.group_names) for chain in local_chains if chain.predicts == predicts)
        for predicts in (CLASS, WORD)
    ]


def _slots_per_shard(slots: float) -> float:
    return float(np.clip(slots / _USUAL_SHARDS, _MIN_SLOTS_PER_SHARD, _MAX_SLOTS_PER_SHARD))


def held_bytes(built: Any) -> int:
    """Return the bytes of all the arrays in some built subproblems, or in any field of one."""
    if isinstance(built, list | tuple):
        return sum(map(held_bytes, built))
    return getattr(built, "nbytes", 0)


def pass_work(subproblem: Subproblem) -> int:
    """Return about how long a pass takes, in units of one feature of a sparse context."""
    traversal = subproblem.traversal
    first, end = traversal.bounds.T
    is_dense = first >= len(traversal.outcome)
    by_context = np.where(is_dense, (end - first) // DENSE_SPEEDUP, end - first)
    entries_work = by_context.take(traversal.walk.entries).sum(dtype=np.int64)
    return int(entries_work) + _WORK_PER_FEATURE * subproblem.features.size


def building_bytes(rows: float, features: float) -> float:
    return _BUILDING_BYTES_PER_ROW * rows + _BUILDING_BYTES_PER_FEATURE * features


def head_building_bytes(stored_bytes: float) -> float:
    """Return the memory for building a head whose rows take so much in their files."""
    rows = stored_bytes / _MIN_BYTES_PER_HEAD_ROW
    return building_bytes(rows / 2, rows)  # It takes one chain's rows at a time.


def visit_bytes(factorization: ClassFactorization, members: list[Any]) -> float:
    """Return the memory for visiting a shard with these members."""
    return (
        held_bytes(members)
        + _STATE_BYTES_PER_FEATURE * sum(member.features.size for member in members)
        + max(map(_solving_bytes, members), default=0)
        + _BYTES_PER_SHARED_FEATURE * factorization.shared_size
    )


def _solving_bytes(member: Subproblem | Head) -> float:
    if isinstance(member, Head):
        return _BYTES_PER_HEAD_FEATURE * member.features.size
    traversal = member.traversal
    dense_rows = traversal.shared_row_count + len(traversal.sparse_bounds) + 4 * traversal.max_depth
    cells = len(traversal.outcome) + dense_rows * whole_vectors(len(member.base_strength))
    return (
        _SOLVING_BYTES_PER_FEATURE * member.features.size
        + _SOLVING_BYTES_PER_CONTEXT * len(traversal.bounds)
        + _SOLVING_BYTES_PER_CELL * cells
        + _BYTES_PER_SPANNING_FEATURE * (len(traversal.outcome) - member.features.size)
        + traversal.walk.counts.nbytes
    )


def max_shared_features(config: CorpusConfig, size: CorpusSize) -> float:
    """Bound their number before the classes are found."""
    classes = config.classes + len(MARKERS)
    chains = chains_of_config(config, classes, int(size.words))
    return classes * (sum(chain.shared for chain in chains) + size.conditions)


def max_task_bytes(config: CorpusConfig, size: CorpusSize) -> float:
    """Bound a task's memory before the classes are found, if every slot had a feature. A shard has
    the usual slots, and one more subproblem that is too small to be split."""
    chains = chains_of_config(config, config.classes, int(size.words))
    slots_per_row = max(_slots_per_row(chains)) + bool(size.conditions)
    largest = _slots_per_shard(2 * slots_per_row * size.tokens)  # A row is in two subproblems.
    largest = min(largest, slots_per_row * size.tokens)
    solving = _SOLVING_BYTES_PER_FEATURE + _SOLVING_BYTES_PER_CONTEXT + _SOLVING_BYTES_PER_CELL
    built = 2 * (_MAX_BUILT_BYTES_PER_SLOT + _STATE_BYTES_PER_FEATURE)
    shared_bytes = _BYTES_PER_SHARED_FEATURE * max_shared_features(config, size)
    return float((solving + built) * largest + shared_bytes)
