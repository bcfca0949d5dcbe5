"""The course of training: survey the shards, choose the penalties, fit, prune, write the model."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from daskmaxent.errors import ConvergenceWarning, warn
from daskmaxent.model.held_out import held_out_loss
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.options import FitOptions
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.solvers import penalties
from daskmaxent.solvers.penalties import Penalties
from daskmaxent.storage import files
from daskmaxent.storage.folder import Json, discard
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.training import checkpoint, holding, imagining, pruning, tuning
from daskmaxent.training.capacity import Capacity
from daskmaxent.training.fitting import Fitting, new_solver
from daskmaxent.training.plan import Plan
from daskmaxent.training.saving import save_model
from daskmaxent.training.sweeps import ShardSize, Sweeps
from daskmaxent.training.workspace import Workspace


def _features(plan: Plan, sizes: Sequence[ShardSize]) -> dict[str, int]:
    return {
        name: group.size - group.unused + sum(own.groups.get(name, 0) for own in sizes)
        for name, group in plan.factor.groups.items()
    }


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
        options, progress = self.options, self.progress
        with closing(sweeps := Sweeps(self.plan.shards, self.workspace, self.runtime, progress)):
            sizes, fitting = self._begin(sweeps, output), self._fitting
            shards = [{"tokens": s.tokens, "ngrams": s.ngrams, "work": s.work} for s in sizes]
            title = f"Training with the {options.solver} solver"
            with progress.stage("train", title), fitting.guard.iterating():
                fitting.fit(chosen := self._choose_penalties())
            if self.workspace.kept:
                fitting.checkpoint()
            if options.max_ngrams is not None:
                with progress.stage("prune", f"Pruning to {options.max_ngrams:,} n-grams"):
                    chosen = self._prune(chosen, options.max_ngrams)
            self._record["penalties"] = penalties.to_json(chosen)
            self._record["training"] = self._outcome() | {"shards": shards}
            with progress.stage("save", f"Writing the model to {output}"):
                return save_model(output, fitting.plan, fitting.solver, sweeps, self._record)

    def _begin(self, sweeps: Sweeps, output: str) -> list[ShardSize]:
        plan, options, progress = self.plan, self.options, self.progress
        saved = checkpoint.find(self.workspace.checkpoint, self.identity)
        self._capacity = capacity = Capacity(plan, options, self.runtime)
        capacity.check_files()
        with progress.stage("load", "Building the features"):
            sweeps.keeps_shards = capacity.can_keep_shards()
            survey, sizes = sweeps.survey()
        capacity.check_shards(sizes)
        capacity.check_disks(sizes, self.workspace.checkpoint, output, begun=bool(saved))
        features = _features(plan, sizes)
        settings = {k: v for k, v in self.identity.items() if k != "corpus"}
        self._record: Json = {"features": features, "settings": settings}
        progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
        solver = new_solver(plan, options.solver, survey, sweeps)
        self._fitting = fitting = Fitting(plan, solver, sweeps, options, progress)
        fitting.identity = self.identity
        self._tokens = float(solver.layout.counts[: solver.trunk.outcomes].sum())
        self._evidence = plan.evidence.tokens / self._tokens if plan.evidence else 0.0
        if saved:
            fitting.convergence = checkpoint.restore(saved, solver)
            sweeps.states, sweeps.count = saved, fitting.convergence.iterations
            progress.note(f"Resuming after iteration {sweeps.count}")
        elif options.chooses_hold:
            fitting.convergence.holds = []
        return sizes

    def _choose_penalties(self) -> Penalties:
        plan, options, fitting = self.plan, self.options, self._fitting
        first = penalties.choose(plan.default_penalties, options.l1, options.sigma2)
        convergence, self._trust = fitting.convergence, 0.0
        if plan.factor.shared.per_token.size and not (plan.is_adapted or convergence.history):
            fitting.solver.warm_up(first)
        if convergence.holds is not None:
            first = self._choose_hold(first, convergence.holds)
        while self.held_out is not None:
            search = tuning.search(first, plan.tuned_together)
            trial, is_final = tuning.next_trial(search, convergence.losses)
            if is_final:
                return trial
            fitting.fit(trial)
            self._end_trial(convergence.losses, self._loss_on_dev(self.held_out), "")
        return first

    def _choose_hold(self, defaults: Penalties, losses: list[float]) -> Penalties:
        """On the text of --tune, or else on stretches of the corpus."""
        fitting, dev = self._fitting, self.held_out
        firings = holding.unimagined_firings(fitting, self._evidence)
        parts = imagining.study(fitting)
        held = parts[1, : fitting.solver.trunk.outcomes].sum() / self._tokens
        while True:
            hold, is_final = tuning.next_trial(holding.search(), losses)
            is_final |= not (dev or 0 < held < 0.9)
            fitting.blend(hold.blend(holds_out=not (is_final or dev)), parts)
            about = f"trust {hold.trust:.3g}, looseness {hold.looseness:.3g}"
            if is_final:
                break
            fitting.fit(hold.penalties(defaults, firings))
            loss = self._loss_on_dev(dev) if dev else holding.loss_on_stretches(fitting, parts)
            self._end_trial(losses, loss, f" ({about})")
            fitting.go_to_centre()  # A firm hold ends nearer to it than to a loose one's end.
        self.progress.note(f"Holding the prior with {about}")
        tried = {"held_out_perplexities": [math.exp(loss) for loss in losses]}
        self._record["adaptation"], self._trust = hold._asdict() | tried, hold.trust
        return hold.penalties(defaults, firings)

    def _loss_on_dev(self, dev: list[TokenBlock]) -> float:
        fitting, path = self._fitting, files.join(self.workspace.scratch, "trial")
        state = fitting.plan, fitting.solver, fitting.sweeps, self._record
        snapshot = save_model(path, *state, durable=False)
        loss = held_out_loss(snapshot, dev, self.runtime, self.workspace.scratch)
        discard(path, MODEL)
        return loss

    def _end_trial(self, losses: list[float], loss: float, about: str) -> None:
        losses.append(loss)
        self._fitting.convergence.begin_fit()
        self._fitting.solver.memory = {}
        self.progress.note(f"Trial {len(losses)}{about}: held-out perplexity {math.exp(loss):.3f}")

    def _prune(self, chosen: Penalties, most: int) -> Penalties:
        """Returns the penalties to record: the refit's, but for an adapted model its own."""
        fitting, plan, record = self._fitting, self.plan, self._record
        whole = 1 + sum(list(record["features"].values())[: plan.factor.shared.nested.order])
        if plan.is_adapted:
            if not fitting.plan.trees:
                imagining.study(fitting)
            imagining.distil(fitting, self._evidence, self._trust)
            refit = {name: each._replace(l1=0.0) for name, each in plan.default_penalties.items()}
        else:
            refit = pruning.firmer(plan, chosen, self.options, whole / most)
        rounds = pruning.prune(fitting, refit, most, self._capacity.can_keep)
        record["pruning"] = {"max_ngrams": most, "whole": whole, "rounds": rounds}
        if rounds:
            record["features"] = _features(fitting.plan, fitting.sweeps.survey()[1])
        return refit if rounds and not plan.is_adapted else chosen

    def _outcome(self) -> dict[str, Any]:
        convergence, (max_iterations, tolerance) = self._fitting.convergence, self.options.stopping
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
