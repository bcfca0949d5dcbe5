"""The training loop: survey the shards, sweep, tune if asked, and write the model."""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from daskmaxent.errors import ConvergenceWarning, warn
from daskmaxent.expansion.trunk import PartialSums
from daskmaxent.model.held_out import held_out_loss
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.options import FitOptions
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.solvers import penalties, start
from daskmaxent.solvers.iterative import GeneralisedScaling, ImprovedScaling
from daskmaxent.solvers.solver import Solver
from daskmaxent.solvers.tree import TreeSolver
from daskmaxent.storage import files
from daskmaxent.storage.folder import discard
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.training import checkpoint, tuning
from daskmaxent.training.capacity import Capacity
from daskmaxent.training.convergence import Convergence
from daskmaxent.training.plan import Plan
from daskmaxent.training.recovery import Guard
from daskmaxent.training.saving import save_model
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.training.workspace import Workspace

SOLVERS: dict[str, Any] = {"tree": TreeSolver, "iis": ImprovedScaling, "gis": GeneralisedScaling}


def new_solver(plan: Plan, name: str, survey: PartialSums, sweeps: Sweeps) -> Solver:
    """At the prior's weights, or else at a guess for the shared n-grams."""
    counts, backed_off = survey.dense(plan.factor.shared.size).T.copy()
    solver = SOLVERS[name](plan.factor.shared, plan.shared_layout(counts), sweeps)
    trunk = solver.trunk
    if not plan.is_adapted and name == "tree":
        solver.weights[: trunk.size] = start.trunk_weights(trunk, backed_off[: trunk.size])
    elif not plan.is_adapted:
        solver.weights[: trunk.outcomes] = start.unigram_weights(counts[: trunk.outcomes])
    return solver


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
        plan, progress = self.plan, self.progress
        self._guard = Guard(self.options.checkpoint_seconds, progress)
        saved = checkpoint.find(self.workspace.checkpoint, self.identity)
        capacity = Capacity(plan, self.options.solver, self.runtime)
        capacity.check_files()
        with closing(sweeps := Sweeps(plan.shards, self.workspace, self.runtime, progress)):
            self._sweeps = sweeps
            with progress.stage("load", "Building the features"):
                if capacity.can_keep_shards():
                    sweeps.keep_shards()
                survey, sizes = sweeps.survey()
            capacity.check_shards(sizes)
            capacity.check_disks(sizes, self.workspace.checkpoint, output, begun=bool(saved))
            features = {
                name: group.size - group.unused + sum(own.groups.get(name, 0) for own in sizes)
                for name, group in plan.factor.groups.items()
            }
            settings = {k: v for k, v in self.identity.items() if k != "corpus"}
            record: dict[str, Any] = {"features": features, "settings": settings}
            progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
            self._solver = solver = new_solver(plan, self.options.solver, survey, sweeps)
            del survey
            self._convergence = checkpoint.restore(saved, solver) if saved else Convergence()
            sweeps.states, sweeps.count = saved, self._convergence.iterations
            if saved:
                progress.note(f"Resuming after iteration {self._convergence.iterations}")
            title = f"Training with the {self.options.solver} solver"
            with progress.stage("train", title), self._guard.iterating():
                self._fit(chosen := self._choose_penalties(record))
            if self.workspace.kept:
                self._checkpoint()
            shards = [{"tokens": s.tokens, "ngrams": s.ngrams, "work": s.work} for s in sizes]
            record["penalties"] = penalties.to_json(chosen)
            record["training"] = self._outcome() | {"shards": shards}
            with progress.stage("save", f"Writing the model to {output}"):
                return save_model(output, plan, solver, sweeps, record)

    def _choose_penalties(self, record: dict[str, Any]) -> penalties.Penalties:
        plan, options, convergence = self.plan, self.options, self._convergence
        first = penalties.choose(plan.default_penalties, options.l1, options.sigma2)
        if plan.factor.shared.per_token.size and not (plan.is_adapted or convergence.history):
            self._solver.warm_up(first)
        path = files.join(self.workspace.scratch, "trial")
        while self.held_out is not None:
            trial, is_final = tuning.next_trial(first, plan.tuned_together, convergence.losses)
            if is_final:
                return trial
            self._fit(trial)
            snapshot = save_model(path, plan, self._solver, self._sweeps, record, durable=False)
            loss = held_out_loss(snapshot, self.held_out, self.runtime, self.workspace.scratch)
            discard(path, MODEL)
            convergence.add_trial(loss)
            number, perplexity = len(convergence.losses), math.exp(loss)
            self.progress.note(f"Trial {number}: held-out perplexity {perplexity:.3f}")
        return first

    def _fit(self, chosen: penalties.Penalties) -> None:
        solver, convergence, stopping = self._solver, self._convergence, self.options.stopping
        while convergence.stop_reason(*stopping) is None:
            started, self._sweeps.to_come = time.perf_counter(), convergence.left(*stopping) - 1
            before, after = solver.iterate(chosen)
            convergence.record(before, after, solver.forecast, time.perf_counter() - started)
            text = f"Iteration {convergence.iterations}: objective {after:.2f}"
            self.progress.advance(text, logged=True)
            self._guard.between_iterations(self._checkpoint)

    def _checkpoint(self) -> None:
        sweeps, state = self._sweeps, (self.identity, self._solver, self._convergence)
        assert sweeps.states is not None
        checkpoint.save(sweeps.states, *state, sweeps.remove_later)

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
            "objective": convergence.history[-1]["objective"],
            "history": convergence.history,
            "held_out_perplexities": [math.exp(loss) for loss in convergence.losses],
            "stage_seconds": dict(self.progress.stage_seconds),
        }
