"""Scoring and cutting the features of a model with classes.

No feature needs another here, and those of weight 0 are not stored, so they do not count towards
the size. The unigrams and the features of topics are never cut.

A shard is always built with all its features, and then masked. So its file of scores has a table
for each subproblem, with an entry for every feature that the unpruned model had. An entry is the
score plus 1, or 0 for a feature that is gone.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.classes.factorization import WORD
from daskmaxent.optim.classes.heads import NO_STEP, HeadVisit
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.solver import ClassSolver
from daskmaxent.optim.classes.subproblems import solve_subproblem
from daskmaxent.optim.penalties import Penalties
from daskmaxent.optim.solver import SweepRequest
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.classes.building import ShardBuilder
from daskmaxent.training.classes.stored_shards import StoredShards
from daskmaxent.training.classes.sweeper import ClassSweeper, read_proposals
from daskmaxent.training.fitter import Fitter
from daskmaxent.training.prune.loop import Pruner, ScoredFeatures, remaining_sizes
from daskmaxent.training.prune.scores import SCORE_LEVELS, pruning_scores
from daskmaxent.training.sweeps import add_fields, load_shard, read_state
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs

_NEVER_CUT = SCORE_LEVELS
"""This score is above every threshold."""


class _ClassShardScores(NamedTuple):
    histogram: Longs
    shared_expected: FloatRows
    local_scores: list[ShuffleFile]


class ClassPruner(Pruner):
    unit = "features"

    def __init__(
        self,
        fitter: Fitter[ClassSolver],
        builder: ShardBuilder,
        sweeper: ClassSweeper,
        penalties: Penalties,
    ) -> None:
        self._solver = fitter.solver
        self._sweeps = fitter.sweeps
        self._builder = builder
        self._sweeper = sweeper
        self._penalties = penalties
        self._size_after_cut: int | None = None

    def score(self, folder: str) -> ScoredFeatures:
        solver = self._solver
        request = SweepRequest(solver.for_shards(solver.weights), self._penalties, 0.0, None)
        with self._sweeper.proposals(self._penalties, NO_STEP) as proposals:
            histogram, expected, local_scores = self._sweeps.reduce_shards(
                "Ranking", _score_shard, (request, proposals, folder), add_fields
            )
        shared_scores = _scores(solver.weights, expected.ravel())
        shared_scores[solver.factorization.is_conditioned] = _NEVER_CUT
        histogram = histogram + np.bincount(shared_scores, minlength=_NEVER_CUT + 1)
        remaining = remaining_sizes(histogram[:_NEVER_CUT], len(solver.factorization.class_of))
        # A weight that a refit has left at 0 counts until it is cut, since the next may move it.
        size = self._size_after_cut or int(remaining[1])
        return ScoredFeatures(size, remaining, shared_scores, local_scores)

    def cut(self, scored: ScoredFeatures, threshold: int) -> None:
        sweeps = self._sweeps
        draft = sweeps.new_states()
        folder = sweeps.new_folder("kept")
        assert sweeps.states is not None
        arguments = [
            (scores, number, sweeps.states.with_only(shard_name(number)), threshold, folder, draft)
            for number, scores in enumerate(scored.local_scores)
        ]
        results = sweeps.reduce("Cutting", _cut_shard, arguments, operator.add)
        masks, states = zip(*results, strict=True)
        sweeps.keep_states(draft.unpublished(list(states)))
        self._builder.build(masks)
        sweeps.remove_later(folder)
        self._solver.prune(scored.shared_scores >= threshold)
        self._size_after_cut = int(scored.remaining[threshold])


def _scores(weights: Floats, expected: Floats) -> Ints:
    """Only a weight of 0 gets a score of 0."""
    return np.maximum(pruning_scores(weights, expected), weights != 0)  # type: ignore[no-any-return]


def _expectations(
    shard: ClassShard, state: Columns, request: SweepRequest, proposals: str, shared: FloatRows
) -> Iterator[Floats]:
    """Yield those of each member's own features, and add the shared features' to `shared`."""
    factorization = shard.factorization
    if shard.is_head:
        [head] = shard.members
        yield HeadVisit(factorization, head, state, request.penalties, NO_STEP).last_expected()
        return
    factors = read_proposals(shard, proposals).factor
    for subproblem, weights in shard.with_weights(state["weight"]):
        # If a step must gain infinitely much, nothing moves and only the expectations are found.
        solved = solve_subproblem(factorization, subproblem, weights, factors, request, np.inf)
        if len(solved.shared):
            shared[subproblem.shared_rows] += solved.shared
        expected = solved.local.copy()
        del solved  # The next subproblem needs its memory.
        yield expected


def _score_shard(
    source: ClassShard | StoredShards,
    number: int,
    states: Folder,
    task: tuple[SweepRequest, str, str],
) -> _ClassShardScores:
    request, proposals, folder = task
    shard = load_shard(source, number)
    factorization = shard.factorization
    state = read_state(shard, states)
    histogram = np.zeros(_NEVER_CUT + 1, np.int64)
    shared_expected = np.zeros_like(request.shared)
    by_member = _expectations(shard, state, request, proposals, shared_expected)
    tables = []
    members = shard.with_weights(state["weight"])
    for (member, weights), expected in zip(members, by_member, strict=True):
        features = member.features
        scores = _scores(weights, expected)
        scores[0] = _NEVER_CUT  # Feature 0 is a placeholder that never fires.
        if factorization.predicted_by(member.number) == WORD:
            scores[: features.levels[1]] = _NEVER_CUT
            if factorization.local_chains(WORD)[-1].is_conditioned:
                scores[features.levels[-2] :] = _NEVER_CUT
        histogram += np.bincount(scores, minlength=_NEVER_CUT + 1)
        entries = np.zeros(features.unpruned_count, np.uint16)
        present = slice(None) if features.kept_indices is None else features.kept_indices
        entries[present] = scores + 1
        tables.append({"entry": entries})
    file = ShuffleFile.write(files.join(folder, f"scores-{number}"), tables)
    return _ClassShardScores(histogram, shared_expected, [file])


def _cut_shard(
    scores: ShuffleFile, number: int, states: Folder, threshold: int, folder: str, draft: Draft
) -> list[tuple[ShuffleFile, FileInfo]]:
    """Return the files of the shard's new masks and of its new state."""
    name = shard_name(number)
    tables = [scores.piece(piece).read()["entry"] for piece in range(len(scores.offsets) - 1)]
    masks = ({"kept": (entries > threshold).view(np.int8)} for entries in tables)
    kept_of_present = (entries[entries > 0] > threshold for entries in tables)
    kept = np.concatenate([np.empty(0, np.bool_), *kept_of_present])
    state = {"weight": states.read(name)["weight"][kept]}
    return [(ShuffleFile.write(files.join(folder, name), masks), draft.write(name, state))]
