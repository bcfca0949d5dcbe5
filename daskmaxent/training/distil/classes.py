"""The estimator that prunes a teacher with classes.

Unlike `classes/estimator.py`, it never splits a class that is too large for a task, and refuses it.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.solver import ClassSolver
from daskmaxent.optim.penalties import Penalties
from daskmaxent.options import FitOptions
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json
from daskmaxent.training.classes.building import ShardBuilder
from daskmaxent.training.classes.estimator import shuffle_by_class
from daskmaxent.training.classes.stored_shards import StoredShards
from daskmaxent.training.classes.sweeper import ClassSweeper
from daskmaxent.training.classes.tables import write_class_tables
from daskmaxent.training.distil.class_trees import ClassTeacher
from daskmaxent.training.estimator import Estimator, PruningResult
from daskmaxent.training.fitter import Fitter
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.classes import ClassPruner
from daskmaxent.training.prune.loop import prune_to_size
from daskmaxent.training.sweeps import Sweeps, add_fields, load_shard
from daskmaxent.util.array_types import FloatRows


class _FirstStates(NamedTuple):
    file_infos: list[FileInfo]
    shared_counts: FloatRows


class DistilledClassEstimator(Estimator):
    fitter: Fitter[ClassSolver]

    def __init__(
        self, plan: TrainingPlan, teacher: ClassTeacher, options: FitOptions, sweeps: Sweeps
    ) -> None:
        factorization = teacher.factorization
        with sweeps.progress.stage("load", "Building the features"):
            rows, shuffled = shuffle_by_class(plan, factorization, sweeps)
            selection = FeatureSelection(cutoffs=(), pairs={})
            self._builder = ShardBuilder(
                factorization,
                rows,
                selection,
                withheld_rows=None,
                sweeps=sweeps,
                splits=[],
                build_subproblem=teacher.build_subproblem,
            )
            self.shard_sizes = self._builder.build()
            draft = sweeps.new_states()
            first = sweeps.reduce_shards("Distilling", _first_state, (teacher, draft), add_fields)
            sweeps.keep_states(draft.unpublished(first.file_infos))
        self._sweeper = ClassSweeper(sweeps, self._builder.shards)
        counts = first.shared_counts.ravel()
        solver = ClassSolver(factorization, counts, shuffled.tokens, self._sweeper)
        solver.weights[:] = teacher.dense.shared.ravel()
        self.fitter = Fitter(solver, sweeps, options)
        self.default_penalties = teacher.penalties
        self.tuned_together = []
        self.description = {}
        self._feature_set = plan.feature_set

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        pruner = ClassPruner(self.fitter, self._builder, self._sweeper, penalties)
        unpruned_size, round_sizes = prune_to_size(pruner, self.fitter, penalties, max_ngrams)
        return PruningResult(unpruned_size, round_sizes, penalties)

    def write_weights(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        return write_class_tables(self._feature_set, self.fitter, draft, None)


def _first_state(
    source: ClassShard | StoredShards,
    number: int,
    _: Folder | None,
    request: tuple[ClassTeacher, Draft],
) -> _FirstStates:
    """Write the teacher's weights as the shard's state. Return the shared features' counts."""
    teacher, draft = request
    shard = load_shard(source, number)
    shared_counts = np.zeros_like(teacher.dense.shared)
    state = np.empty(shard.size)
    for subproblem, weights in shard.with_weights(state):
        weights[:] = teacher.weights(shard.factorization, subproblem.number)
        expected = teacher.expectations(shard.factorization, subproblem, weights).shared
        if len(expected):
            shared_counts[subproblem.shared_rows] += expected
    return _FirstStates([draft.write(shard_name(number), {"weight": state})], shared_counts)
