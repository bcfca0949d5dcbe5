"""What a model with classes is to have, and how a shard of its problems is loaded."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.features.template import ChainPenalties
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.subproblem import FeatureSelection, build_subproblem
from daskmaxent.optim.class_solver import ClassShard
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.runtime.budget import TaskBudget, balanced_slices
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.training.classes.shuffle import Dealing, rows_of
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.util.array_types import Ints, Longs

_SHARDS, _LEAST_SLOTS, _MOST_SLOTS = 16, 100_000, 2_000_000
"""A *slot* is a row at one level, so there are no more features than slots. The shards depend on
nothing but the text, and a checkpoint suits any machine."""
_LOADED_BYTES, _SOLVING_BYTES, _BUILT_BYTES = 36, 110, 80
"""For each feature of a shard; and for each of a problem, while it is solved or built."""
_ROW_BYTES, _SHARED_BYTES = 110, 100
_UNEVENNESS = 4
"""The most tokens in a class of many words, against an even share."""
_HIDDEN_PENALTY = (0.0, 0.04)
"""Of a class in a topic."""
SMALLER = ", or make it smaller with --min-count, a lower --order or more --classes"


def _chains(recipe: CorpusConfig, classes: int, words: int) -> ChainPenalties:
    chains: ChainPenalties = {}
    for kind in recipe.class_templates:
        chains = kind.chains(recipe.order, classes, words, chains)
    return chains


def _levels(chains: Iterable[Chain], predicts: str) -> int:
    """Of one problem."""
    return sum(len(each.groups) for each in chains if each.predicts == predicts and not each.shared)


def most_shared(recipe: CorpusConfig, size: CorpusSize) -> float:
    """Of the features, before the classes are found."""
    classes = recipe.classes + len(MARKERS)
    chains = _chains(recipe, classes, int(size.words))
    return classes * (sum(chain.shared for chain in chains) + size.conditions)


def most_task_bytes(recipe: CorpusConfig, size: CorpusSize) -> float:
    """Before the classes are found. All the rarest words may be in one."""
    chains = _chains(recipe, recipe.classes, int(size.words))
    levels = max(_levels(chains, CLASS), _levels(chains, WORD)) + bool(size.conditions)
    of_one_word = max(size.commonest_word, size.sentences)
    of_many = size.words + _UNEVENNESS * size.tokens / recipe.classes
    rows = min(max(of_one_word, of_many), size.tokens)
    other_slots = np.clip(2 * levels * size.tokens / _SHARDS, _LEAST_SLOTS, _MOST_SLOTS)
    of_rows = (_ROW_BYTES + 4 * recipe.order + 12) * rows
    of_features = _LOADED_BYTES * other_slots + (_LOADED_BYTES + _SOLVING_BYTES) * levels * rows
    return float(of_rows + of_features + _SHARED_BYTES * most_shared(recipe, size))


def crossed_for(plan: TrainingPlan, class_of: Ints) -> tuple[ClassFactorization, Penalties]:
    """With the default penalties. A hidden kind's chain of words comes last."""
    counts = np.bincount(class_of, plan.feature_set.vocabulary.counts) + 0.5
    chains = _chains(plan.config, len(counts), len(class_of))
    if (hidden := plan.feature_set.latent) and hidden.terms.size:
        columns = (hidden.terms.column,)
        chains[Chain(CLASS, columns, len(hidden.terms.values))] = [_HIDDEN_PENALTY]
        chains[Chain(WORD, columns)] = [plan.feature_set.groups[hidden.template.name].penalty]
    penalties = {
        group: Penalty(*own[min(length, len(own) - 1)])
        for chain, own in chains.items()
        for length, group in enumerate(chain.groups)
    }
    return ClassFactorization(class_of, np.log(counts / counts.mean()), list(chains)), penalties


@dataclass(frozen=True)
class ClassPlan:
    """All that a worker needs in order to load any shard."""

    dealing: Dealing
    starts: Sequence[Longs]
    choice: FeatureSelection
    room: TaskBudget
    trees: Sequence[ShuffleFile] = ()
    """After pruning, for each shard: which of each problem's candidates are kept."""

    @cached_property
    def rows(self) -> Longs:
        """By problem, as is the next."""
        return np.diff(sum(self.starts))

    @cached_property
    def slots(self) -> Longs:
        crossed = self.dealing.crossed
        levels = [_levels(crossed.chains, CLASS), _levels(crossed.chains, WORD)]
        return self.rows * np.repeat(levels, crossed.classes)  # type: ignore[no-any-return]

    @cached_property
    def runs(self) -> list[slice]:
        """The problems of each shard."""
        most = np.clip(self.slots.sum() / _SHARDS, _LEAST_SLOTS, _MOST_SLOTS)
        return balanced_slices((self.slots + 1).tolist(), most, 1)

    @property
    def count(self) -> int:
        return len(self.runs)

    def loaded_bytes(self, features: float) -> float:
        return _LOADED_BYTES * features

    def visit_bytes(self, features: float, largest: float) -> float:
        """For a shard, of whose features one problem has `largest`."""
        shared = _SHARED_BYTES * self.dealing.crossed.shared_size
        return _LOADED_BYTES * features + _SOLVING_BYTES * largest + shared

    def load(self, number: int) -> ClassShard:
        crossed, run = self.dealing.crossed, self.runs[number]
        shard = ClassShard(number, crossed, [])
        self._check(run, 0)
        for problem, rows in rows_of(self.dealing, self.starts, range(run.start, run.stop)):
            choice = self.choice
            if self.trees:
                kept = self.trees[number].piece(len(shard.subproblems)).read()["kept"]
                choice = choice._replace(kept=kept.view(np.bool_))
            check = partial(self._check, run)
            shard.subproblems.append(build_subproblem(crossed, problem, rows, choice, check))
        return shard

    def _loading_bytes(self, run: slice, features: float) -> float:
        """While a problem with this many is built. The others are taken at their largest."""
        rows, slots = self.rows[run], self.slots[run]
        held = self.dealing.record.itemsize * rows.sum() + _LOADED_BYTES * (
            slots.sum() - slots.max()
        )
        return float(held + _ROW_BYTES * rows.max() + _BUILT_BYTES * features)

    def _check(self, run: slice, features: int) -> None:
        """The true figure is not known yet, so a refusal gives one that is sure to do."""
        if self._loading_bytes(run, features) > self.room.task_bytes:
            sizes = ((r, self.slots[r].sum(), self.slots[r].max()) for r in self.runs)
            most = max(max(self._loading_bytes(r, n), self.visit_bytes(s, n)) for r, s, n in sizes)
            what = f"The largest class, with up to {self.slots.max():,} features,"
            self.room.check(most, what, SMALLER)
