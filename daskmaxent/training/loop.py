"""The training loop: load the shards, iterate, tune if asked, and write the model."""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskmaxent.errors import ConvergenceWarning, warn
from daskmaxent.model.evaluation import score_token_blocks, summarize
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.options import FitOptions
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Pool, Runtime
from daskmaxent.solvers import penalties
from daskmaxent.solvers.iterative import GeneralisedScaling, ImprovedScaling
from daskmaxent.solvers.solver import Solver
from daskmaxent.solvers.tree import TreeSolver
from daskmaxent.storage import files
from daskmaxent.storage.folder import Folder, discard
from daskmaxent.symbols.alphabet import START
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.training import checkpoint, tuning
from daskmaxent.training.convergence import Convergence
from daskmaxent.training.plan import Plan
from daskmaxent.training.recovery import Guard
from daskmaxent.training.saving import save_model
from daskmaxent.training.workspace import Workspace

SOLVERS: dict[str, Any] = {"tree": TreeSolver, "iis": ImprovedScaling, "gis": GeneralisedScaling}


def _held_out_loss(folder: Folder, held_out: list[TokenBlock]) -> float:
    scored = score_token_blocks(Scorer(StoredModel(folder)), held_out)
    return math.log(summarize(scored).perplexity)


def host_shards(plan: Plan, solver: str, runtime: Runtime) -> Pool:
    load = partial(plan.shards.load, block_type=SOLVERS[solver].block_type)
    return runtime.host(plan.prepared.shards, load)


def new_solver(plan: Plan, name: str, pool: Pool) -> Solver[Any]:
    """At the prior's weights, or else at the unigram distribution."""
    (counts,), shared = pool.sum(lambda shard: (shard.expansion.shared_counts,)), plan.factor.shared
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
            sizes = pool.each(lambda shard: (shard.block.layout.groups, shard.expansion.work))
            groups, work = zip(*sizes, strict=True)
            features = {
                name: group.size - group.unused + sum(own.get(name, 0) for own in groups)
                for name, group in plan.factor.groups.items()
            }
            settings = {k: v for k, v in self.identity.items() if k != "corpus"}
            record: dict[str, Any] = {"features": features, "settings": settings}
            progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
            self._solver = solver = new_solver(plan, self.options.solver, pool)
            self._convergence = checkpoint.restore(saved, solver) if saved else Convergence()
            if saved:
                progress.note(f"Resuming after iteration {self._convergence.iterations}")
            title = f"Training with the {self.options.solver} solver"
            with progress.stage("train", title), self._guard.iterating():
                self._fit(chosen := self._choose_penalties(record))
            if self.workspace.kept:
                self._checkpoint()
            tokens = plan.prepared.description["shard_tokens"]
            shards = [
                {"tokens": count, "ngrams": sum(own.values()), "work": terms}
                for count, own, terms in zip(tokens, groups, work, strict=True)
            ]
            record["penalties"] = penalties.to_json(chosen)
            record["training"] = self._outcome() | {"shards": shards}
            with progress.stage("save", f"Writing the model to {output}"):
                return save_model(output, plan, solver, record)

    def _choose_penalties(self, record: dict[str, Any]) -> penalties.Penalties:
        plan, options, losses = self.plan, self.options, self._convergence.losses
        start = penalties.choose(plan.default_penalties, options.l1, options.sigma2)
        if plan.factor.shared.per_token.size and not (plan.is_adapted or self._convergence.history):
            self._solver.warm_up(start)
        path = files.join(self.workspace.scratch, "trial")
        while self.held_out is not None:
            trial, is_final = tuning.next_trial(start, plan.tuned_together, losses)
            if is_final:
                return trial
            self._fit(trial)
            snapshot = save_model(path, plan, self._solver, record, durable=False)
            losses += self.runtime.map(_held_out_loss, [(snapshot.folder, self.held_out)])
            discard(path, MODEL)
            self._convergence.decreases.clear()
            perplexity = math.exp(losses[-1])
            self.progress.note(f"Trial {len(losses)}: held-out perplexity {perplexity:.3f}")
        return start

    def _fit(self, chosen: penalties.Penalties) -> None:
        solver, convergence, stopping = self._solver, self._convergence, self.options.stopping
        solver.start(chosen)
        while convergence.stop_reason(*stopping) is None:
            before, started = solver.objective, time.perf_counter()
            solver.iterate()
            convergence.record(before, solver.objective, time.perf_counter() - started)
            text = f"Iteration {convergence.iterations}: objective {solver.objective:.2f}"
            self.progress.advance(text, convergence.fraction_done(*stopping), logged=True)
            self._guard.between_iterations(solver.pool, self._checkpoint)

    def _checkpoint(self) -> None:
        checkpoint.save(self.workspace.checkpoint, self.identity, self._solver, self._convergence)

    def _outcome(self) -> dict[str, Any]:
        convergence, (max_iterations, tolerance) = self._convergence, self.options.stopping
        reason = convergence.stop_reason(max_iterations, tolerance)
        self.progress.note(f"Stopped after {convergence.iterations} iterations; {reason}")
        if tolerance and not convergence.converged(tolerance):
            message = f"Training did not converge: it {reason}. Raise --max-iterations."
            warn(message, ConvergenceWarning)
        return {
            "solver": self.options.solver,
            "iterations": convergence.iterations,
            "converged": convergence.converged(tolerance),
            "stop_reason": reason,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "objective": self._solver.objective,
            "history": convergence.history,
            "held_out_perplexities": [math.exp(loss) for loss in convergence.losses],
            "stage_seconds": dict(self.progress.stage_seconds),
        }
