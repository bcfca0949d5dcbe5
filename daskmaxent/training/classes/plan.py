"""The chains of a model with classes, its shards of subproblems, and the memory that those take.

A shard is a run of consecutive subproblems. It is sized in *slots*: a slot is a row at one level of
a chain, so there are no more features than slots. The shards depend on nothing but the text, so a
checkpoint suits any machine.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.features.template import ChainPenalties
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.subproblem import FeatureSelection, Subproblem, build_subproblem
from daskmaxent.objective.terms import history_columns
from daskmaxent.optim.class_solver import ClassShard
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.runtime.budget import TaskBudget, balanced_slices
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.training.classes.shuffle import ClassShuffle, read_subproblems, row_type
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.util.array_types import Ints, Longs

_USUAL_SHARDS = 16
_MIN_SLOTS_PER_SHARD = 100_000
_MAX_SLOTS_PER_SHARD = 2_000_000
_LOADED_BYTES_PER_FEATURE = 42
_SOLVING_BYTES_PER_FEATURE = 150
_BUILDING_BYTES_PER_FEATURE = 80
_BUILDING_BYTES_PER_ROW = 110
_BYTES_PER_SHARED_FEATURE = 100
_MAX_IMBALANCE = 4
"""A class of many words has at most about this many times an even share of the tokens."""
_LATENT_CLASS_PENALTY = (0.0, 0.04)
"""The l1 and sigma2 of a class in a topic."""
SMALLER_CLASS_HINT = ", or make it smaller with --min-count, a lower --order or more --classes"


def factorize(plan: TrainingPlan, class_of: Ints) -> tuple[ClassFactorization, Penalties]:
    """Return the factorization and its default penalties. A latent template's chains come last."""
    class_counts = np.bincount(class_of, plan.feature_set.vocabulary.counts) + 0.5
    chains = _chains(plan.config, len(class_counts), len(class_of))
    latent = plan.feature_set.latent
    if latent and latent.terms.size:
        columns = (latent.terms.column,)
        chains[Chain(CLASS, columns, len(latent.terms.values))] = [_LATENT_CLASS_PENALTY]
        chains[Chain(WORD, columns)] = [plan.feature_set.groups[latent.template.name].penalty]
    penalties = {}
    for chain, by_level in chains.items():
        for level, group in enumerate(chain.group_names):
            penalties[group] = Penalty._make(by_level[min(level, len(by_level) - 1)])
    class_weights = np.log(class_counts / class_counts.mean())
    return ClassFactorization(class_of, class_weights, list(chains)), penalties


def _chains(config: CorpusConfig, classes: int, words: int) -> ChainPenalties:
    chains: ChainPenalties = {}
    for template in config.class_templates:
        chains = template.chains(config.order, classes, words, chains)
    return chains


def _slots_per_row(chains: Iterable[Chain]) -> list[int]:
    """Return the levels of a subproblem that predicts a class, and of one that predicts a word."""
    local_chains = [chain for chain in chains if not chain.shared]
    return [
        sum(len(chain.group_names) for chain in local_chains if chain.predicts == predicts)
        for predicts in (CLASS, WORD)
    ]


def _slots_per_shard(slots: float) -> float:
    return float(np.clip(slots / _USUAL_SHARDS, _MIN_SLOTS_PER_SHARD, _MAX_SLOTS_PER_SHARD))


def _visit_bytes(features: float, largest_subproblem: float, shared_features: float) -> float:
    return (
        _LOADED_BYTES_PER_FEATURE * features
        + _SOLVING_BYTES_PER_FEATURE * largest_subproblem
        + _BYTES_PER_SHARED_FEATURE * shared_features
    )


def _row_bytes(dtype: np.dtype, rows: float, largest_subproblem: float) -> float:
    """Return the memory for a shard's rows while the subproblem with the most is built."""
    return dtype.itemsize * rows + _BUILDING_BYTES_PER_ROW * largest_subproblem


def max_shared_features(config: CorpusConfig, size: CorpusSize) -> float:
    """Bound their number before the classes are found."""
    classes = config.classes + len(MARKERS)
    chains = _chains(config, classes, int(size.words))
    return classes * (sum(chain.shared for chain in chains) + size.conditions)


def max_task_bytes(config: CorpusConfig, size: CorpusSize) -> float:
    """Bound a task's memory before the classes are found. All the rarest words may be in one."""
    chains = _chains(config, config.classes, int(size.words))
    slots_per_row = max(_slots_per_row(chains)) + bool(size.conditions)
    one_word_rows = max(size.commonest_word, size.sentences)
    many_word_rows = size.words + _MAX_IMBALANCE * size.tokens / config.classes
    rows = min(max(one_word_rows, many_word_rows), size.tokens)
    largest = slots_per_row * rows
    others = _slots_per_shard(2 * slots_per_row * size.tokens)  # A row is in two subproblems.
    visit_bytes = _visit_bytes(largest + others, largest, max_shared_features(config, size))
    dtype = row_type([*history_columns(config.order), "condition"])
    return float(_row_bytes(dtype, rows, rows) + visit_bytes)


@dataclass(frozen=True)
class ClassPlan:
    """The `ShardLoader` of a model with classes."""

    shuffle: ClassShuffle
    starts: Sequence[Longs]
    """For each of the shuffle's files, the row at which each subproblem begins."""
    selection: FeatureSelection
    budget: TaskBudget
    scratch_files: Sequence[ShuffleFile] = ()
    """After pruning, each shard has a file that says which features its subproblems keep."""

    @property
    def count(self) -> int:
        return len(self._runs)

    def load(self, number: int) -> ClassShard:
        factorization = self.shuffle.factorization
        run = self._runs[number]
        check_memory = partial(self._check_memory, run)
        check_memory(0)
        built: list[Subproblem] = []
        numbers = range(run.start, run.stop)
        for subproblem, rows in read_subproblems(self.shuffle, self.starts, numbers):
            selection = self.selection
            if self.scratch_files:
                kept = self.scratch_files[number].piece(len(built)).read()["kept"]
                selection = selection._replace(kept=kept.view(np.bool_))
            built.append(build_subproblem(factorization, subproblem, rows, selection, check_memory))
        return ClassShard(number, factorization, built)

    def visit_bytes(self, features: float, largest_subproblem: float) -> float:
        return _visit_bytes(features, largest_subproblem, self.shuffle.factorization.shared_size)

    def can_keep_shards(self) -> bool:
        """Return whether all the shards can stay in memory between sweeps."""
        kept_per_task = _LOADED_BYTES_PER_FEATURE * self._slots.sum() / self.budget.tasks
        return bool(kept_per_task + self.visit_bytes(0, self._slots.max()) < self.budget.task_bytes)

    @cached_property
    def _rows(self) -> Longs:
        """The number of rows in each subproblem."""
        return np.diff(sum(self.starts))

    @cached_property
    def _slots(self) -> Longs:
        """The number of slots in each subproblem."""
        factorization = self.shuffle.factorization
        return self._rows * np.repeat(_slots_per_row(factorization.chains), factorization.classes)  # type: ignore[no-any-return]

    @cached_property
    def _runs(self) -> list[slice]:
        """The subproblems of each shard."""
        return balanced_slices((self._slots + 1).tolist(), _slots_per_shard(self._slots.sum()), 1)

    def _loading_bytes(self, run: slice, features: float) -> float:
        """Return the memory while a subproblem with so many features is built, if the run's other
        subproblems have a feature for every slot."""
        rows = self._rows[run]
        other_slots = self._slots[run].sum() - self._slots[run].max()
        return float(
            _row_bytes(self.shuffle.row_type, rows.sum(), rows.max())
            + _LOADED_BYTES_PER_FEATURE * other_slots
            + _BUILDING_BYTES_PER_FEATURE * features
        )

    def _check_memory(self, run: slice, features: int) -> None:
        if self._loading_bytes(run, features) <= self.budget.task_bytes:
            return
        # The true sizes are not known yet, so the refusal gives a figure that is sure to do.
        needs = []
        for any_run in self._runs:
            slots = self._slots[any_run]
            needs.append(self._loading_bytes(any_run, slots.max()))
            needs.append(self.visit_bytes(slots.sum(), slots.max()))
        what = f"The largest class, with up to {self._slots.max():,} features,"
        self.budget.check(max(needs), what, SMALLER_CLASS_HINT)
