"""The trainer of every sort of model: it builds the features, tunes, fits, prunes and saves."""

import math
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.errors import ConvergenceWarning, InputError, warn
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim.penalties import Penalties, override_penalties, to_json
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Folder, Json, open_draft
from daskmaxent.text.subwords.storing import tokenizer_tables
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocabulary import Vocabulary, vocabulary_tables
from daskmaxent.training import checkpoint, heldout, tuning
from daskmaxent.training.adapt.estimator import AdaptedEstimator
from daskmaxent.training.classes.estimator import ClassEstimator
from daskmaxent.training.estimator import Estimator
from daskmaxent.training.heldout import CacheText
from daskmaxent.training.ngram.estimator import NgramEstimator
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.array_types import Ints
from daskmaxent.util.progress import Progress


class Trained(NamedTuple):
    model: StoredModel
    """It has no cache, and is not published."""
    stand_in: StoredModel | None
    """A model that has not seen the cache's text and can score it, if training gave one."""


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

    def train(self, draft: Draft, cache_text: CacheText | None = None) -> Trained:
        """Write the model to the draft."""
        with closing(Sweeps(self.workspace, self.runtime, self.progress)) as sweeps:
            resumed = checkpoint.find(self.workspace.checkpoint, self.identity)
            estimator = self._new_estimator(sweeps, resumed, cache_text and cache_text.train_split)
            penalties = self._fit(estimator, resumed)
            stand_in = None
            if estimator.withholds:
                if cache_text and self.options.max_ngrams is None:
                    stand_in = self._write_stand_in(estimator, cache_text)
                with self.progress.stage("train", "Adding the text that was held out"):
                    estimator.restore_rows(penalties)
                    estimator.fitter.fit_more_text(penalties)

            entries = Json()
            if (max_ngrams := self.options.max_ngrams) is not None:
                with self.progress.stage("prune", f"Pruning to {max_ngrams:,} n-grams"):
                    pruning = estimator.prune(penalties, max_ngrams)
                penalties = pruning.penalties
                entries["pruning"] = pruning.to_json(max_ngrams)

            entries["penalties"] = to_json(penalties)
            entries["training"] = self._report_outcome(estimator)
            with self.progress.stage("save", f"Writing the model to {draft.path}"):
                model = self._write(estimator, draft, entries)
            if cache_text and cache_text.train_split is None:
                stand_in = model
                if self.plan.config.class_templates:  # A part of it is far quicker to compile.
                    stand_in = self._write_stand_in(estimator, cache_text)
            return Trained(model, stand_in)

    def _new_estimator(
        self, sweeps: Sweeps, resumed: Folder | None, train_split: PreparedCorpus | None
    ) -> Estimator:
        if self.plan.config.class_templates:
            return ClassEstimator(self.plan, self.options, sweeps, resumed, train_split)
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
            fit = fitter.fit_stand_in if estimator.withholds else fitter.fit
            fit(penalties)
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
        scratch = self.workspace.scratch
        words = heldout.from_blocks(dev, self.plan.feature_set.vocabulary).words
        with open_draft(files.join(scratch, "trial"), MODEL, durable=False) as draft:
            model = self._write(estimator, draft, {}, words)
            return heldout.loss(model, dev, self.runtime, scratch)

    def _write_stand_in(self, estimator: Estimator, text: CacheText) -> StoredModel:
        """Write to the scratch folder, with the words' counts in the text that the fit has had."""
        vocabulary = Vocabulary.read(text.train_split or self.plan.prepared)
        feature_set = replace(self.plan.feature_set, vocabulary=vocabulary)
        writer = replace(self, plan=replace(self.plan, feature_set=feature_set))
        draft = Draft.begin(files.join(self.workspace.scratch, "stand-in"), MODEL, durable=False)
        with self.progress.stage("stand-in", "Writing the weights that the cache's text needs"):
            return writer._write(estimator, draft, {}, text.chunk.words)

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
        self, estimator: Estimator, draft: Draft, entries: Json, only_for: Ints | None = None
    ) -> StoredModel:
        """Return the model, which can be read although the draft is not published. It may lack the
        weights that the sentences `only_for` do not need."""
        plan = self.plan
        vocabulary = plan.feature_set.vocabulary
        identity = self.identity or plan.config.identity()
        if only_for is None:
            weight_files, weight_entries = estimator.write_weights(draft)
        else:
            weight_files, weight_entries = estimator.write_weights_for(draft, only_for)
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
