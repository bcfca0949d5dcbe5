"""The course of training a model with classes."""

from typing import Any

import numpy as np

from daskmaxent.counting.memory_estimate import bytes_between_sweeps
from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.classes.subproblem import FeatureSelection
from daskmaxent.objective.terms import history_columns
from daskmaxent.optim.class_solver import ClassShard, ClassSolver
from daskmaxent.optim.penalties import Penalties
from daskmaxent.runtime.budget import TaskBudget, ensure_task_memory, retry_with_memory
from daskmaxent.runtime.memory import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json
from daskmaxent.training.classes import plan as class_plan
from daskmaxent.training.classes.clustering import classes_of
from daskmaxent.training.classes.plan import ClassPlan
from daskmaxent.training.classes.saving import write_classes
from daskmaxent.training.classes.shuffle import Dealing, Dealt, deal
from daskmaxent.training.fitting import Iterations
from daskmaxent.training.prune.classes import prune_classes
from daskmaxent.training.sweeps import Sweeps, loaded
from daskmaxent.training.trainer import Trainer

_DEALING = 24
"""The memory for each byte of a prepared shard's file."""
_MOST_ROW_BYTES = 24
"""In such a file, about."""
_LARGER_DISK = "Name a folder on a larger disk with"
_STATE_BYTES, _MODEL_BYTES = 8, 3
"""On disk, for each feature; in the model, at least."""


def _survey(source: ClassShard | ClassPlan, number: int) -> list[dict[str, int]]:
    shard = loaded(source, number)
    tours = [problem.traversal for problem in shard.subproblems]
    work = sum(int(each.end.sum(dtype=np.int64) - each.first.sum(dtype=np.int64)) for each in tours)
    tokens = int(sum(each.counts.sum() for each in tours))
    largest = max((len(problem.parent) for problem in shard.subproblems), default=0)
    return [{"tokens": tokens, "ngrams": shard.size, "work": work, "largest": largest}]


class ClassTrainer(Trainer[Iterations[ClassSolver]]):
    def _begin(self, sweeps: Sweeps, output: str, saved: Folder | None) -> list[dict[str, int]]:
        progress = self.progress
        with progress.stage("classes", f"Finding {self.plan.config.classes:,} word classes"):
            dealing = self._dealing(sweeps, saved)
        with progress.stage("load", "Building the features"):
            dealt = self._deal(dealing, sweeps)
            choice = self._choice(saved)
            sizes = self._survey(dealing, dealt, choice, sweeps)
        features = sum(each["ngrams"] for each in sizes)
        states = (2 - bool(saved)) * _STATE_BYTES * features
        what = f"training {features:,} features"
        files.check_disk_space(
            self.workspace.checkpoint, states, what, f"{_LARGER_DISK} --work-dir"
        )
        files.check_disk_space(output, _MODEL_BYTES * features, "the model", f"{_LARGER_DISK} -o")
        progress.note(f"Features: {features + dealing.crossed.shared_size:,}")
        solver = ClassSolver(dealing.crossed, dealt.shared_counts, dealt.tokens, sweeps)
        solver.tables["cutoffs"] = {"c1": np.array([choice.last_class_cutoff], np.int64)}
        self._fitting = Iterations(solver, sweeps, self.options, progress)
        return sizes

    def _dealing(self, sweeps: Sweeps, saved: Folder | None) -> Dealing:
        plan, runtime, prepared = self.plan, self.runtime, self.plan.prepared
        largest = max(prepared.file_infos[shard_name(n)].size for n in range(prepared.shards))
        ensure_task_memory(
            runtime, _DEALING * largest, "Reading the largest shard", ", or more --shards"
        )
        if saved:
            class_of = saved.read(saved.description["tables"]["classes"])["class"]
        else:
            words, folder = plan.feature_set.vocabulary, sweeps.new_folder("classes")
            class_of = classes_of(prepared, words, plan.config.classes, runtime, folder)
        crossed, self._penalties = class_plan.crossed_for(plan, class_of)
        what = f"A model with {crossed.shared_size:,} features that all shards share"
        needed = IDLE_BYTES + bytes_between_sweeps(crossed.shared_size, plan.word_bytes)
        require_memory(runtime.memory, needed, what, ", or fewer --classes")
        keys = history_columns(plan.config.order) + [
            p.terms.column for p in plan.feature_set.used[1:]
        ]
        return Dealing(prepared, crossed, keys, sweeps.new_folder("rows"))

    def _deal(self, dealing: Dealing, sweeps: Sweeps) -> Dealt:
        prepared = dealing.prepared
        size = sum(prepared.file_infos[shard_name(n)].size for n in range(prepared.shards))
        least = size // _MOST_ROW_BYTES * dealing.record.itemsize
        files.check_disk_space(
            dealing.folder, least, "sorting by class", f"{_LARGER_DISK} --work-dir"
        )
        job = sweeps.share(dealing, dealing.folder)
        arguments = [(job, number) for number in range(dealing.prepared.shards)]
        return sweeps.reduce("Sorting by class", deal, arguments, Dealt.joined)

    def _choice(self, saved: Folder | None) -> FeatureSelection:
        factor = self.plan.feature_set
        cutoffs = factor.shared.ngrams.cutoffs
        pairs = {part.terms.column: part.terms.pairs.keys() for part in factor.used[1:]}
        if saved is None:
            return FeatureSelection(cutoffs, pairs)
        # A checkpoint's weights are for the features that its run chose.
        table = saved.description["tables"].get("cutoffs")
        last_class_cutoff = int(saved.read(table)["c1"][0]) if table else cutoffs[0]
        return FeatureSelection(cutoffs, pairs, last_class_cutoff)

    def _survey(
        self, dealing: Dealing, dealt: Dealt, choice: FeatureSelection, sweeps: Sweeps
    ) -> list[dict[str, int]]:
        runtime = self.runtime

        def survey(room: TaskBudget) -> list[dict[str, int]]:
            self._shards = plan = ClassPlan(dealing, dealt.starts, choice, room)
            kept = plan.loaded_bytes(plan.slots.sum()) / room.tasks
            sweeps.keeps_shards = kept + plan.visit_bytes(0, plan.slots.max()) < room.task_bytes
            sweeps.follow(plan)
            return sweeps.survey(_survey, list.__add__)

        sizes = retry_with_memory(runtime, survey)
        largest = [each.pop("largest") for each in sizes]
        needed = max(map(self._shards.visit_bytes, (each["ngrams"] for each in sizes), largest))
        ensure_task_memory(
            runtime, needed, f"A class with {max(largest):,} features", class_plan.SMALLER
        )
        return sizes

    def _default_penalties(self) -> Penalties:
        return self._penalties

    def _tuned_together(self) -> list[list[str]]:
        sets: dict[Any, list[str]] = {}
        for chain in reversed(self._shards.dealing.crossed.chains):
            key = chain.predicts, bool(chain.columns), bool(chain.shared), chain.is_conditioned
            sets.setdefault(key, []).extend(chain.groups)
        return list(sets.values())

    def _write(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        return write_classes(
            self.plan.feature_set, self._fitting.solver, self._fitting.sweeps, draft
        )

    def _prune(self, chosen: Penalties, most: int) -> Penalties:
        whole, rounds = prune_classes(self._fitting, self._shards, chosen, most)
        self._record["pruning"] = {"max_ngrams": most, "whole": whole, "rounds": rounds}
        return chosen
