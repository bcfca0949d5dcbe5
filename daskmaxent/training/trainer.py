"""The trainer of every sort of model: it builds the features, tunes, fits, prunes and saves."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from daskmaxent.errors import ConvergenceWarning, InputError, warn
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim.penalties import Penalties, override_penalties, to_json
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json, open_draft
from daskmaxent.text.subwords.storing import tokenizer_tables
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocabulary import vocabulary_tables
from daskmaxent.training import checkpoint, heldout, tuning
from daskmaxent.training.adapt.estimator import AdaptedEstimator
from daskmaxent.training.classes.estimator import ClassEstimator
from daskmaxent.training.estimator import Estimator
from daskmaxent.training.ngram.estimator import NgramEstimator
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.array_types import Ints
from daskmaxent.util.progress import Progress


class Trained(NamedTuple):
    model: StoredModel
    """It has no cache, and is not published."""
    estimator: Estimator
    penalties: Penalties

    def release(self) -> None:
        """Free the shards' memory and scratch files now. The estimator is then of no more use."""
        self.estimator.fitter.sweeps.close()


@dataclass(frozen=True)
class Trainer:
    plan: TrainingPlan
    options: FitOptions
    workspace: Workspace
    runtime: Runtime
    progress: Progress
    dev: list[TokenBlock] | None = None
    """The text of --tune."""
    identity: Json | None = None
    """What a checkpoint must share with this run. It is None for the extra model that is trained
    only to fit a cache, which makes no checkpoint, defers no signal and gives no warning."""

    @contextmanager
    def train(self, draft: Draft) -> Iterator[Trained]:
        """Write the model to the draft, and keep its shards for as long as the caller needs."""
        with closing(Sweeps(self.workspace, self.runtime, self.progress)) as sweeps:
            resumed = checkpoint.find(self.workspace.checkpoint, self.identity)
            estimator = self._new_estimator(sweeps, resumed)
            penalties = self._fit(estimator, resumed)

            entries = Json()
            if (max_ngrams := self.options.max_ngrams) is not None:
                with self.progress.stage("prune", f"Pruning to {max_ngrams:,} n-grams"):
                    whole, rounds, penalties = estimator.prune(penalties, max_ngrams)
                entries["pruning"] = {"max_ngrams": max_ngrams, "whole": whole, "rounds": rounds}

            entries["penalties"] = to_json(penalties)
            entries["training"] = self._report_outcome(estimator)
            with self.progress.stage("save", f"Writing the model to {draft.path}"):
                model = self._write(estimator, draft, estimator.write_weights(draft), entries)
            yield Trained(model, estimator, penalties)

    @contextmanager
    def model_for(self, estimator: Estimator, words: Ints) -> Iterator[StoredModel]:
        """Write a scratch model that gives these sentences the scores of the present weights."""
        with open_draft(files.join(self.workspace.scratch, "trial"), MODEL, durable=False) as draft:
            yield self._write(estimator, draft, estimator.write_weights_for(draft, words), {})

    def _new_estimator(self, sweeps: Sweeps, resumed: Folder | None) -> Estimator:
        if self.plan.config.class_templates:
            return ClassEstimator(self.plan, self.options, sweeps, resumed)
        if self.plan.is_adapted:
            return AdaptedEstimator(self.plan, self.options, sweeps, resumed)
        return NgramEstimator(self.plan, self.options, sweeps, resumed)

    def _fit(self, estimator: Estimator, resumed: Folder | None) -> Penalties:
        """Choose the penalties, fit the weights under them, and return them."""
        fitter = estimator.fitter
        fitter.identity = self.identity
        if self.dev is not None:
            dev = heldout.from_blocks(self.dev, self.plan.feature_set.vocabulary)
            tuning.warn_if_short(dev)
            fitter.convergence.least_gain = tuning.min_gain_on(dev)
        if resumed:
            fitter.resume(resumed)
        with (
            self.progress.stage("train", f"Training with the {self.options.solver} solver"),
            fitter.checkpointer.deferring_signals() if self.identity else nullcontext(),
        ):
            penalties = self._choose_penalties(estimator)
            fitter.fit(penalties)
        # Any real text has a positive objective, so these counts cannot come from one.
        if self.plan.prepared.has_leftovers and fitter.convergence.objective < 0:
            raise InputError(
                "The counts of different orders contradict one another. Check that the files are "
                "all there, each once and from one text."
            )
        has_more_work = self.options.max_ngrams is not None or self.plan.config.cache
        if self.identity and (self.workspace.is_kept or has_more_work):
            fitter.checkpoint()
        return penalties

    def _choose_penalties(self, estimator: Estimator) -> Penalties:
        """Start from the defaults and the user's flags, and tune those on any text of --tune."""
        fitter = estimator.fitter
        options = self.options
        initial = override_penalties(estimator.default_penalties, options.l1, options.sigma2)
        if self.dev is None:
            return estimator.start(initial, None)
        dev_loss = partial(self._dev_loss, estimator, self.dev)
        initial = estimator.start(initial, dev_loss)
        convergence = fitter.convergence
        while True:
            search = tuning.search(initial, estimator.tuned_together, convergence.least_gain)
            trial, is_final = tuning.next_trial(search, convergence.losses)
            if is_final:
                return trial
            fitter.fit(trial)
            fitter.end_trial(convergence.losses, dev_loss())

    def _dev_loss(self, estimator: Estimator, dev: list[TokenBlock]) -> float:
        words = heldout.from_blocks(dev, self.plan.feature_set.vocabulary).words
        with self.model_for(estimator, words) as model:
            return heldout.loss(model, dev, self.runtime, self.workspace.scratch)

    def _report_outcome(self, estimator: Estimator) -> Json:
        """Tell the user why training stopped, and return the manifest's account of it."""
        convergence = estimator.fitter.convergence
        max_iterations, tolerance = self.options.stopping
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
            "shards": [
                {"tokens": size.tokens, "ngrams": size.features, "work": size.work}
                for size in estimator.shard_sizes
            ],
        }

    def _write(
        self,
        estimator: Estimator,
        draft: Draft,
        weights: tuple[list[FileInfo], Json],
        entries: Json,
    ) -> StoredModel:
        """Add the rest to the written weights. The model can be read, though it is unpublished."""
        plan = self.plan
        vocabulary = plan.feature_set.vocabulary
        identity = self.identity or plan.config.identity()
        weight_files, weight_entries = weights
        description = plan.config.normalizer.to_json() | {
            "drop_unknown": plan.config.drop_unknown,
            "lacks_prefixes": plan.lacks_prefixes,
            "vocabulary_size": len(vocabulary),
            "corpus": plan.prepared.description["corpus"],
            "coverage": plan.prepared.description.get("coverage"),
            "settings": {name: value for name, value in identity.items() if name != "corpus"},
        }
        description |= estimator.description | entries | weight_entries
        tables = vocabulary_tables(vocabulary) | tokenizer_tables(plan.config.normalizer.tokenizer)
        folder = draft.unpublished(draft.write_all(tables) + weight_files)
        return StoredModel(replace(folder, description=description))
