"""The course of training: survey the shards, choose the penalties, fit, prune, write the model."""

import math
from abc import ABC, abstractmethod
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from daskmaxent.errors import ConvergenceWarning, InputError, warn
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim import penalties
from daskmaxent.optim.penalties import Penalties
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json, open_draft
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.training import checkpoint, heldout, tuning
from daskmaxent.training.fitting import Iterations
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.saving import written_model
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.progress import Progress

F = TypeVar("F", bound=Iterations[Any])


@dataclass
class Trainer(ABC, Generic[F]):
    plan: TrainingPlan
    options: FitOptions
    identity: Json | None
    """What a checkpoint must share with this run. None for a run that is part of another."""
    held_out: list[TokenBlock] | None
    workspace: Workspace
    runtime: Runtime
    progress: Progress
    _fitting: F = field(init=False, repr=False)
    _record: Json = field(init=False, repr=False)

    def run(self, draft: Draft) -> StoredModel:
        """The model is left unpublished."""
        options, progress, identity = self.options, self.progress, self.identity
        settings = {
            k: v for k, v in (identity or self.plan.config.identity()).items() if k != "corpus"
        }
        self._record = {"settings": settings}
        with closing(sweeps := Sweeps(self.workspace, self.runtime, progress)):
            saved = checkpoint.find(self.workspace.checkpoint, identity)
            shards, fitting = self._begin(sweeps, draft.path, saved), self._fitting
            fitting.identity = identity
            if self.held_out is not None:
                dev = heldout.of_blocks(self.held_out, self.plan.feature_set.vocabulary)
                tuning.warn_if_short(dev)
                fitting.convergence.least_gain = tuning.least_gain_on(dev)
            if saved:
                fitting.convergence = checkpoint.restore(saved, fitting.solver)
                sweeps.states, sweeps.count = saved, fitting.convergence.iterations
                progress.note(f"Resuming after iteration {sweeps.count}")
            title = f"Training with the {options.solver} solver"
            with (
                progress.stage("train", title),
                fitting.guard.iterating() if identity else nullcontext(),
            ):
                fitting.fit(chosen := self._choose_penalties())
            self._check_objective()
            has_more_work = options.max_ngrams is not None or self.plan.config.cache
            if identity and (self.workspace.kept or has_more_work):
                fitting.checkpoint()
            if options.max_ngrams is not None:
                with progress.stage("prune", f"Pruning to {options.max_ngrams:,} n-grams"):
                    chosen = self._prune(chosen, options.max_ngrams)
            self._record["penalties"] = penalties.to_json(chosen)
            self._record["training"] = self._outcome() | {"shards": shards}
            with progress.stage("save", f"Writing the model to {draft.path}"):
                return self._written(draft)

    @abstractmethod
    def _begin(self, sweeps: Sweeps, output: str, saved: Folder | None) -> list[dict[str, int]]:
        """Make `_fitting`, and return each shard's tokens, n-grams and work."""

    @abstractmethod
    def _default_penalties(self) -> Penalties: ...

    @abstractmethod
    def _tuned_together(self) -> list[list[str]]:
        """The sets of groups whose penalties move as one."""

    @abstractmethod
    def _write(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        """The weights' tables, and their entries for the manifest."""

    @abstractmethod
    def _prune(self, chosen: Penalties, most: int) -> Penalties:
        """Returns the penalties to record."""

    def _first_penalties(self) -> Penalties:
        return penalties.override_penalties(
            self._default_penalties(), self.options.l1, self.options.sigma2
        )

    def _choose_penalties(self) -> Penalties:
        first, convergence = self._first_penalties(), self._fitting.convergence
        while self.held_out is not None:
            search = tuning.search(first, self._tuned_together(), convergence.least_gain)
            trial, is_final = tuning.next_trial(search, convergence.losses)
            if is_final:
                return trial
            self._fitting.fit(trial)
            self._end_trial(convergence.losses, self._loss_on_dev(self.held_out), "")
        return first

    def _check_objective(self) -> None:
        """That of any text is positive. A cutoff's leftovers may stand for no text."""
        if self.plan.prepared.has_leftovers and self._fitting.convergence.objective < 0:
            raise InputError(
                "The counts of different orders contradict one another. Check that the files are "
                "all there, each once and from one text."
            )

    def _written(self, draft: Draft) -> StoredModel:
        receipts, entries = self._write(draft)
        return written_model(draft, self.plan, receipts, self._record | entries)

    def _loss_on_dev(self, dev: list[TokenBlock]) -> float:
        with open_draft(files.join(self.workspace.scratch, "trial"), MODEL, durable=False) as draft:
            snapshot = self._written(draft)
            text = heldout.of_blocks(dev, snapshot.vocabulary)
            return heldout.loss(snapshot, text, self.runtime, self.workspace.scratch)

    def _end_trial(self, losses: list[float], loss: float, about: str) -> None:
        losses.append(loss)
        self._fitting.convergence.begin_fit()
        self._fitting.solver.json_state = {}
        self.progress.note(f"Trial {len(losses)}{about}: held-out perplexity {math.exp(loss):.3f}")

    def _outcome(self) -> dict[str, Any]:
        convergence, (max_iterations, tolerance) = self._fitting.convergence, self.options.stopping
        reason = convergence.stop_reason(max_iterations, tolerance)
        self.progress.note(f"Stopped after {convergence.iterations} iterations; {reason}")
        if self.identity and tolerance and not convergence.converged(tolerance):
            message = f"Training did not converge: it {reason}. Raise --max-iterations."
            warn(message, ConvergenceWarning)
        return {
            "solver": self.options.solver,
            "iterations": convergence.iterations,
            "converged": convergence.converged(tolerance),
            "stop_reason": reason,
            "max_iterations": max_iterations,
            "tolerance": tolerance,
            "objective": convergence.objective,
            "history": convergence.history,
            "held_out_perplexities": [math.exp(loss) for loss in convergence.losses],
            "stage_seconds": dict(self.progress.stage_seconds),
        }
