"""What a model with classes is to have, and how a shard of its problems is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskmaxent.arrays import Ints, Longs
from daskmaxent.counting.room import Room, even_runs
from daskmaxent.expansion.chains import CLASS, WORD, Chain, Crossed
from daskmaxent.expansion.problem import Choice, build_problem
from daskmaxent.kinds.kind import Chains
from daskmaxent.solvers.crossing import Problems
from daskmaxent.solvers.penalties import Penalties, Penalty
from daskmaxent.storage.pieces import PieceFile
from daskmaxent.training.classes.dealing import Dealing, rows_of
from daskmaxent.training.plan import Plan

_SHARDS, _LEAST_SLOTS, _MOST_SLOTS = 16, 100_000, 2_000_000
"""A *slot* is a row at one level, so there are no more features than slots. The shards depend on
nothing but the text, and a checkpoint suits any machine."""
LOADED_BYTES, _SOLVING_BYTES, _ROW_BYTES = 36, 110, 70
"""For each feature of a shard, each of its largest problem, and each of that one's rows."""
_SHARED_BYTES = 80
_HIDDEN_PENALTY = (0.0, 0.04)
"""Of a class in a topic."""
_SMALLER = ", or make it smaller with --min-count, a lower --order or more --classes"


def crossed_for(plan: Plan, class_of: Ints) -> tuple[Crossed, Penalties]:
    """With the default penalties. A hidden kind's chain of words comes last."""
    counts = np.bincount(class_of, plan.factor.alphabets.outcome.counts) + 0.5
    chains: Chains = {}
    for kind in plan.recipe.crossed:
        chains = kind.chains(plan.recipe.order, len(counts), len(class_of), chains)
    if (hidden := plan.factor.hidden) and hidden.terms.size:
        columns = (hidden.terms.column,)
        chains[Chain(CLASS, columns, len(hidden.terms.values))] = [_HIDDEN_PENALTY]
        chains[Chain(WORD, columns)] = [plan.factor.groups[hidden.kind.name].penalty]
    penalties = {
        group: Penalty(*own[min(length, len(own) - 1)])
        for chain, own in chains.items()
        for length, group in enumerate(chain.groups)
    }
    return Crossed(class_of, np.log(counts / counts.mean()), list(chains)), penalties


def slots_of(crossed: Crossed, starts: Sequence[Longs]) -> Longs:
    """By problem."""
    levels = [sum(len(chain.groups) for chain in crossed.own(each)) for each in (CLASS, WORD)]
    return np.diff(sum(starts)) * np.repeat(levels, crossed.classes)  # type: ignore[no-any-return]


def runs_of(slots: Longs) -> list[range]:
    """The problems of each shard."""
    most = np.clip(slots.sum() / _SHARDS, _LEAST_SLOTS, _MOST_SLOTS)
    return [range(run.start, run.stop) for run in even_runs((slots + 1).tolist(), most, 1)]


@dataclass(frozen=True)
class ClassPlan:
    """All that a worker needs in order to load any shard."""

    dealing: Dealing
    starts: Sequence[Longs]
    runs: Sequence[range]
    choice: Choice
    room: Room
    trees: Sequence[PieceFile] = ()
    """After pruning, for each shard: which of each problem's candidates are kept."""

    @property
    def count(self) -> int:
        return len(self.runs)

    def load(self, number: int) -> Problems:
        crossed, run = self.dealing.crossed, self.runs[number]
        held = _SHARED_BYTES * crossed.shared_size
        held += self.dealing.record.itemsize * sum(s[run.stop] - s[run.start] for s in self.starts)
        shard = Problems(number, crossed, [])
        for problem, rows in rows_of(self.dealing, self.starts, run):
            choice, fixed = self.choice, held + _ROW_BYTES * len(rows["word"])
            if self.trees:
                kept = self.trees[number].piece(len(shard.problems)).read()["kept"]
                choice = choice._replace(kept=kept.view(np.bool_))

            def check(features: int, fixed: int = fixed) -> None:
                needed = fixed + (LOADED_BYTES + _SOLVING_BYTES) * features
                self.room.check(needed, f"A class with {features:,} features or more", _SMALLER)

            check(0)
            shard.problems.append(build_problem(crossed, problem, rows, choice, check))
            held += LOADED_BYTES * len(shard.problems[-1].parent)
        return shard
