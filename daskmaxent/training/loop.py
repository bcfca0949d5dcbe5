"""The training loop: load the shards, iterate, tune if asked, and write the model."""

import math
import time
import warnings
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskmaxent.errors import ConvergenceWarning
from daskmaxent.model.evaluation import score_token_blocks, summarize
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.options import FitOptions
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Pool, Runtime, Sums
from daskmaxent.solvers import penalties
from daskmaxent.solvers.iterative import GeneralisedScaling, ImprovedScaling
from daskmaxent.solvers.solver import Block, Shard, Solver
from daskmaxent.solvers.tree import TreeSolver
from daskmaxent.storage.folder import Folder, discard
from daskmaxent.symbols.markers import START
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.training import checkpoint, tuning
from daskmaxent.training.convergence import Convergence
from daskmaxent.training.plan import Plan
from daskmaxent.training.recovery import Guard
from daskmaxent.training.saving import save_model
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
    return runtime.host(plan.prepared.shards, load)


def new_solver(plan: Plan, name: str, pool: Pool) -> Solver[Any]:
    """At the prior's weights, or else at the unigram distribution."""
    (counts,), shared = pool.sum(_shared_counts), plan.factor.shared
    block = SOLVERS[name].block_type(plan.shared_layout(counts))
    if not plan.is_adapted:
        unigrams = block.weights[START + 1 : shared.nested.outcomes]
        unigrams += np.log(counts[START + 1 : shared.nested.outcomes] + 0.5)
        unigrams -= np.sort(unigrams)[len(unigrams) // 2]
    return SOLVERS[name](pool, block, shared.most_firing)


@dataclass
class Training:
    plan: Plan
    options: FitOptions
    identity: dict[str, Any]
    """What a checkpoint must share with this run."""
    held_out: list[TokenBlock] | None
    workspace: Workspace
    runtime: Runtime
    progress: Progress

    def run(self, output: str) -> StoredModel:
        self._guard = Guard(self.options.checkpoint_seconds, self.progress)
        return self._guard.run(partial(self._attempt, output))

    def _attempt(self, output: str) -> StoredModel:
        plan, progress = self.plan, self.progress
        saved = checkpoint.find(self.workspace.checkpoint, self.identity)
        with progress.stage("load", "Building the features"):
            pool = host_shards(plan, self.options.solver, self.runtime)
        with closing(pool):
            groups, work = zip(*pool.each(_describe), strict=True)
            features = {
                name: group.size - group.unused + sum(own.get(name, 0) for own in groups)
                for name, group in plan.factor.groups.items()
            }
            settings = {k: v for k, v in self.identity.items() if k != "corpus"}
            self._record = {"features": features, "settings": settings}
            progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
            solver, convergence = new_solver(plan, self.options.solver, pool), Convergence()
            if saved is not None:
                convergence = checkpoint.restore(saved, solver)
                progress.note(f"Resuming after iteration {convergence.iterations}")
            title = f"Training with the {self.options.solver} solver"
            with progress.stage("train", title), self._guard.iterating():
                chosen = self._fit_all(solver, convergence)
            if self.workspace.kept:
                self._checkpoint(solver, convergence)
            tokens = plan.prepared.description["shard_tokens"]
            shards = [
                {"tokens": count, "ngrams": sum(own.values()), "work": terms}
                for count, own, terms in zip(tokens, groups, work, strict=True)
            ]
            record = self._record | {
                "penalties": penalties.to_json(chosen),
                "training": self._outcome(solver, convergence) | {"shards": shards},
            }
            with progress.stage("save", f"Writing the model to {output}"):
                return save_model(output, plan, solver, record)

    def _fit_all(self, solver: Solver[Any], convergence: Convergence) -> penalties.Penalties:
        plan, options = self.plan, self.options
        start = penalties.choose(plan.default_penalties, options.l1, options.sigma2)
        if plan.factor.shared.per_token.size and not (plan.is_adapted or convergence.history):
            solver.warm_up(start)
        while self.held_out is not None:
            trial, is_final = tuning.next_trial(start, plan.tuned_together, convergence.losses)
            if is_final:
                start = trial
                break
            self._fit(solver, convergence, trial)
            snapshot = save_model(self.workspace.trial, plan, solver, self._record, durable=False)
            [loss] = self.runtime.map(_held_out_loss, [(snapshot.folder, self.held_out)])
            discard(self.workspace.trial, MODEL)
            convergence.losses.append(loss)
            convergence.decreases.clear()
            self.progress.note(
                f"Trial {len(convergence.losses)}: held-out perplexity {math.exp(loss):.3f}"
            )
        self._fit(solver, convergence, start)
        return start

    def _fit(
        self, solver: Solver[Any], convergence: Convergence, chosen: penalties.Penalties
    ) -> None:
        solver.start(chosen)
        while convergence.stop_reason(*self.options.stopping) is None:
            before, started = solver.objective, time.perf_counter()
            solver.iterate()
            convergence.record(before, solver.objective, time.perf_counter() - started)
            self.progress.advance(
                f"Iteration {convergence.iterations}: objective {solver.objective:.2f}",
                convergence.fraction_done(*self.options.stopping),
                logged=True,
            )
            self._guard.between_iterations(
                solver.pool, partial(self._checkpoint, solver, convergence)
            )

    def _checkpoint(self, solver: Solver[Any], convergence: Convergence) -> None:
        checkpoint.save(self.workspace.checkpoint, self.identity, solver, convergence)

    def _outcome(self, solver: Solver[Any], convergence: Convergence) -> dict[str, Any]:
        max_iterations, tolerance = self.options.stopping
        reason = convergence.stop_reason(max_iterations, tolerance)
        self.progress.note(f"Stopped after {convergence.iterations} iterations; {reason}")
        if tolerance and not convergence.converged(tolerance):
            warnings.warn(
                f"Training did not converge: it {reason}. Raise --max-iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return {
            "solver": self.options.solver,
            "iterations": convergence.iterations,
            "converged": convergence.converged(tolerance),
            "stop_reason": reason,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "objective": solver.objective,
            "history": convergence.history,
            "held_out_perplexities": [math.exp(loss) for loss in convergence.losses],
            "stage_seconds": dict(self.progress.stage_seconds),
        }
