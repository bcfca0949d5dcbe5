"""The training loop: load the shards, iterate, tune if asked, and write the model."""

import math
import time
import warnings
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskmaxent.corpus import TokenBlock
from daskmaxent.errors import ConvergenceWarning
from daskmaxent.markers import START
from daskmaxent.model.evaluation import score_token_blocks, summarize
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Pool, Runtime, Sums
from daskmaxent.scaling import penalties
from daskmaxent.scaling.block import Block, Shard, Solver
from daskmaxent.scaling.iterative import GeneralisedScaling, ImprovedScaling
from daskmaxent.scaling.tree import TreeSolver
from daskmaxent.settings import Settings
from daskmaxent.storage.folder import Folder, discard
from daskmaxent.training import checkpoint, tuning
from daskmaxent.training.course import Course
from daskmaxent.training.plan import Plan
from daskmaxent.training.recovery import Guard
from daskmaxent.training.saving import feature_counts, save_model
from daskmaxent.training.workspace import Workspace

SOLVERS: dict[str, type[Solver[Any]]] = {
    "tree": TreeSolver,
    "iis": ImprovedScaling,
    "gis": GeneralisedScaling,
}


def _shared_counts(shard: Shard[Block]) -> Sums:
    return (shard.expansion.shared_counts,)


def _describe(shard: Shard[Block]) -> tuple[dict[str, int], int]:
    return shard.block.layout.groups, shard.expansion.work


def _held_out_loss(folder: Folder, held_out: list[TokenBlock]) -> float:
    scored = score_token_blocks(Scorer(StoredModel(folder)), held_out)
    return math.log(summarize(scored).perplexity)


def host_shards(plan: Plan, solver: str, runtime: Runtime) -> Pool:
    load = partial(plan.shards.load, block_type=SOLVERS[solver].block_type)
    return runtime.host(plan.shards.prepared.shards, load)


def new_solver(plan: Plan, name: str, pool: Pool) -> Solver[Any]:
    """At the prior's weights, or else at the unigram distribution."""
    (counts,), shared = pool.sum(_shared_counts), plan.shards.shared
    block = SOLVERS[name].block_type(plan.shared_layout(counts))
    if plan.centre is None:
        unigrams = block.weights[START + 1 : shared.vocabulary_size]
        unigrams += np.log(counts[START + 1 : shared.vocabulary_size] + 0.5)
        unigrams -= np.sort(unigrams)[len(unigrams) // 2]
    return SOLVERS[name](pool, block, shared.most_firing)


@dataclass
class Training:
    plan: Plan
    settings: Settings
    identity: dict[str, Any]
    """What a checkpoint must share with this run."""
    held_out: list[TokenBlock] | None
    workspace: Workspace
    runtime: Runtime
    progress: Progress

    def run(self, output: str) -> StoredModel:
        self._guard = Guard(self.settings.checkpoint_seconds, self.progress)
        return self._guard.run(partial(self._attempt, output))

    def _attempt(self, output: str) -> StoredModel:
        plan, progress = self.plan, self.progress
        saved = checkpoint.find(self.workspace.checkpoint, self.identity)
        with progress.stage("load", "Building the features"):
            pool = host_shards(plan, self.settings.solver, self.runtime)
        with closing(pool):
            groups, work = zip(*pool.each(_describe), strict=True)
            features = feature_counts(plan, list(groups))
            progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
            solver, course = new_solver(plan, self.settings.solver, pool), Course()
            if saved is not None:
                course = checkpoint.restore(saved, solver)
                progress.note(f"Resuming after iteration {course.iterations}")
            title = f"Training with the {self.settings.solver} solver"
            with progress.stage("train", title), self._guard.iterating():
                chosen = self._fit_all(solver, course)
            if self.workspace.kept:
                self._checkpoint(solver, course)
            tokens = plan.shards.prepared.description["shard_tokens"]
            shards = [
                {"tokens": count, "ngrams": sum(own.values()), "work": terms}
                for count, own, terms in zip(tokens, groups, work, strict=True)
            ]
            record = {
                "features": features,
                "settings": {k: v for k, v in self.identity.items() if k != "corpus"},
                "penalties": penalties.to_json(chosen),
                "training": self._outcome(solver, course) | {"shards": shards},
            }
            with progress.stage("save", f"Writing the model to {output}"):
                return save_model(output, plan, solver, record)

    def _fit_all(self, solver: Solver[Any], course: Course) -> penalties.Penalties:
        settings = self.settings
        start = penalties.choose(self.plan.groups, settings.l1, settings.sigma2)
        if (
            self.plan.shards.shared.trigger_windows
            and self.plan.centre is None
            and not course.history
        ):
            solver.warm_up(start)
        while self.held_out is not None:
            trial, is_final = tuning.next_trial(start, course.losses)
            if is_final:
                start = trial
                break
            self._fit(solver, course, trial)
            snapshot = save_model(self.workspace.trial, self.plan, solver, {}, durable=False)
            [loss] = self.runtime.map(_held_out_loss, [(snapshot.folder, self.held_out)])
            discard(self.workspace.trial, MODEL)
            course.losses.append(loss)
            course.decreases.clear()
            self.progress.note(
                f"Trial {len(course.losses)}: held-out perplexity {math.exp(loss):.3f}"
            )
        self._fit(solver, course, start)
        return start

    def _fit(self, solver: Solver[Any], course: Course, chosen: penalties.Penalties) -> None:
        solver.start(chosen)
        while course.stop_reason(*self.settings.stopping) is None:
            before, started = solver.objective, time.perf_counter()
            solver.iterate()
            course.record(before, solver.objective, time.perf_counter() - started)
            self.progress.advance(
                f"Iteration {course.iterations}: objective {solver.objective:.2f}",
                course.fraction_done(*self.settings.stopping),
                logged=True,
            )
            self._guard.between_iterations(solver.pool, partial(self._checkpoint, solver, course))

    def _checkpoint(self, solver: Solver[Any], course: Course) -> None:
        checkpoint.save(self.workspace.checkpoint, self.identity, solver, course)

    def _outcome(self, solver: Solver[Any], course: Course) -> dict[str, Any]:
        max_iterations, tolerance = self.settings.stopping
        reason = course.stop_reason(max_iterations, tolerance)
        self.progress.note(f"Stopped after {course.iterations} iterations; {reason}")
        if tolerance and not course.converged(tolerance):
            warnings.warn(
                f"Training did not converge: it {reason}. Raise --max-iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return {
            "solver": self.settings.solver,
            "iterations": course.iterations,
            "converged": course.converged(tolerance),
            "stop_reason": reason,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "objective": solver.objective,
            "history": course.history,
            "held_out_perplexities": [math.exp(loss) for loss in course.losses],
            "stage_seconds": dict(self.progress.stage_seconds),
        }
