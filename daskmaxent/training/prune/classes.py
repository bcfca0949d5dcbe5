"""Pruning a model with classes. As for n-grams, a round ranks the features, finds one threshold,
cuts them and refits. No feature needs another here, and those of weight 0 take no room."""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.classes.factorization import WORD
from daskmaxent.optim.class_solver import ClassShard, ClassSolver, SolverBuffers
from daskmaxent.optim.penalties import Penalties
from daskmaxent.optim.solver import SweepRequest
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.classes.plan import ClassPlan
from daskmaxent.training.fitting import Iterations
from daskmaxent.training.prune.ngrams import threshold_for
from daskmaxent.training.prune.scores import RANKS, ranks_of
from daskmaxent.training.sweeps import loaded, state_of
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs

_SPARED = RANKS
"""The rank of what is never cut: the unigrams, and the features of topics."""


class _Ranked(NamedTuple):
    histogram: Longs
    shared: FloatRows
    """Expectations."""
    own: list[ShuffleFile]

    def joined(self, later: "_Ranked") -> "_Ranked":
        return _Ranked(*map(operator.add, self, later))


def _ranks(weights: Floats, expected: Floats) -> Ints:
    """Only a weight of 0 is free."""
    return np.maximum(ranks_of(weights, expected), weights != 0)  # type: ignore[no-any-return]


def _rank(
    source: ClassShard | ClassPlan, number: int, states: Folder, job: tuple[SweepRequest, str]
) -> _Ranked:
    (orders, folder), shard = job, loaded(source, number)
    bench, crossed, tables = SolverBuffers(shard, orders), shard.factorization, []
    ranked = _Ranked(np.zeros(RANKS + 1, np.int64), np.zeros_like(orders.shared), [])
    for problem, own in shard.with_weights(state_of(shard, states)["weight"]):
        sums = bench.solve(problem, own)
        ranks = _ranks(own, sums.local)
        ranks[0] = _SPARED
        if crossed.predicted_by(problem.number) == WORD:
            ranks[: problem.levels[1]] = _SPARED
            if crossed.local_chains(WORD)[-1].is_conditioned:
                ranks[problem.levels[-2] :] = _SPARED
        elif len(sums.shared):
            ranked.shared[problem.shared_rows] += sums.shared
        ranked.histogram[:] += np.bincount(ranks, minlength=RANKS + 1)
        of_candidates = np.zeros(problem.unpruned_count, np.uint16)
        of_candidates[slice(None) if problem.kept_indices is None else problem.kept_indices] = (
            ranks + 1
        )
        tables.append({"rank": of_candidates})
    ranked.own.append(ShuffleFile.write(files.join(folder, f"ranks-{number}"), tables))
    return ranked


def _cut(
    ranks: ShuffleFile, number: int, states: Folder, threshold: int, folder: str, draft: Draft
) -> list[tuple[ShuffleFile, FileInfo]]:
    """A rank in the file is 1 too high, and 0 is for a candidate that is gone already."""
    by_problem = [ranks.piece(each).read()["rank"] for each in range(len(ranks.offsets) - 1)]
    masks = ({"kept": (each > threshold).view(np.int8)} for each in by_problem)
    kept = np.concatenate([np.empty(0, bool), *(each[each > 0] > threshold for each in by_problem)])
    weights = {"weight": states.read(name := shard_name(number))["weight"][kept]}
    return [(ShuffleFile.write(files.join(folder, name), masks), draft.write(name, weights))]


def prune_classes(
    fitting: Iterations[ClassSolver], plan: ClassPlan, penalties: Penalties, most: int
) -> tuple[int, list[int]]:
    """Returns the features at first, and after each round."""
    solver = fitting.solver
    sweeps = fitting.sweeps
    crossed = plan.dealing.crossed
    sizes = list[int]()
    while not sizes or sizes[-1] > most:
        with sweeps.scratch("ranks") as folder:
            job = SweepRequest(solver.for_shards(solver.weights), penalties, 0.0, np.inf), folder
            histogram, expected, own = sweeps.each_shard("Ranking", _rank, job, _Ranked.joined)
            shared = _ranks(solver.weights, expected.ravel())
            shared[crossed.is_conditioned] = _SPARED
            histogram = (histogram + np.bincount(shared, minlength=RANKS + 1))[:_SPARED]
            above = len(crossed.class_of) + np.append(histogram[::-1].cumsum()[::-1], 0)
            sizes = sizes or [int(above[1])]
            if sizes[-1] <= most:
                break
            threshold = threshold_for(above, most)
            draft = sweeps.new_states()
            states = sweeps.states
            assert states is not None
            rest = threshold, sweeps.new_folder("kept"), draft
            arguments = [(file, n, states.only(shard_name(n)), *rest) for n, file in enumerate(own)]
            trees, receipts = zip(
                *sweeps.reduce("Cutting", _cut, arguments, operator.add), strict=True
            )
        sweeps.keep_states(draft.unpublished(list(receipts)))
        sweeps.follow(replace(plan, trees=trees))
        solver.prune(shared >= threshold)
        sizes.append(int(above[threshold]))
        fitting.progress.note(f"Refitting {sizes[-1]:,} features")
        fitting.identity = None
        fitting.convergence.begin_fit()
        fitting.fit(penalties)
    return sizes[0], sizes[1:]
