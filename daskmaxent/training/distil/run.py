"""The steps of `prune`."""

import os
from contextlib import closing
from dataclasses import replace

import numpy as np

from daskmaxent.counting import sharding
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.context_sample import HistorySample
from daskmaxent.counting.memory_estimate import (
    PRIOR_MEMORY_FACTOR,
    CorpusSize,
    MemoryEstimate,
    RunSize,
)
from daskmaxent.errors import InputError, warn
from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.formats.compiled.class_blocks import unpacked_forests
from daskmaxent.formats.folder.class_forests import FOREST_PREFIX
from daskmaxent.formats.folder.partitions import PARTITION_PREFIX
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import NgramTerms, Pairs
from daskmaxent.options import FitOptions, PruneOptions, RuntimeOptions
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Json, open_draft
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.text.vocabulary import END, vocabulary_tables
from daskmaxent.training.adapt import prior as priors
from daskmaxent.training.adapt.estimator import DistilledEstimator
from daskmaxent.training.distil.class_trees import ClassTeacher, store_trees
from daskmaxent.training.distil.classes import DistilledClassEstimator
from daskmaxent.training.distil.histories import Pilot, condition_parts, count_histories
from daskmaxent.training.estimator import Estimator
from daskmaxent.training.memory import MemoryForecast
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.loop import check_max_ngrams
from daskmaxent.training.run import check_workers_see_folders, running
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.array_types import Ints
from daskmaxent.util.progress import Progress

_MIN_TOKENS_PER_FEATURE = 10
_MAX_TOKENS_PER_FEATURE = 200
_AMPLE_TOKENS = 4_000_000
"""These size the sample, by the features that are to be kept. On dev text, a sample of four times
the size lowered the perplexity by 0.2% at most."""
_NGRAM_TOLERANCE = 1e-5
_CLASS_TOLERANCE = 1e-4
"""These are tighter than in training, since a close fit to expected counts cannot overfit."""
_UNREACHABLE_CUTOFF = 2**31 - 1
"""With this cutoff the sample adds no n-gram to the teacher's."""
_FOREST_BYTES_PER_STORED_BYTE = 20


def prune_model(
    teacher: CompiledModel,
    output: files.PathLike,
    options: PruneOptions,
    runtime_options: RuntimeOptions,
    progress: Progress,
) -> StoredModel:
    """Publish a model of at most `options.max_ngrams` features at `output`."""
    stored = teacher.stored
    workspace = Workspace(files.absolute_path(output), options.work_dir)
    if os.path.realpath(workspace.output) == os.path.realpath(teacher.path):
        raise InputError(f"{output}: the output would replace an input. Give -o another name.")
    check_max_ngrams(len(stored.vocabulary), options.max_ngrams, fewer_words_advice="")
    if format_suffix(workspace.output) in (".arpa", ".bin"):
        warn(f"{output} will be a folder. `export` or `compile` then makes a file of it.")
    stored.verify()
    with (
        workspace.in_use(),
        running(runtime_options, progress, preload=[__name__]) as runtime,
        closing(Sweeps(workspace, runtime, progress)) as sweeps,
        open_draft(workspace.output, MODEL) as draft,
    ):
        check_workers_see_folders(workspace, runtime)
        distillation = _Distillation(teacher, options, sweeps)
        with distillation.forecast.advising(runtime):
            estimator = distillation.new_estimator()
            with progress.stage("prune", f"Pruning to {options.max_ngrams:,} n-grams"):
                result = estimator.prune(estimator.default_penalties, options.max_ngrams)
            with progress.stage("save", f"Writing the model to {draft.path}"):
                pruning = result.to_json(options.max_ngrams)
                distillation.publish(estimator, draft, pruning)
    return StoredModel.open(workspace.output)


def _usual_tokens(stored: StoredModel, max_ngrams: int) -> int:
    kept = min(max_ngrams, stored.listed_features + len(stored.vocabulary))
    return min(max(_AMPLE_TOKENS, _MIN_TOKENS_PER_FEATURE * kept), _MAX_TOKENS_PER_FEATURE * kept)


class _Distillation:
    def __init__(self, teacher: CompiledModel, options: PruneOptions, sweeps: Sweeps) -> None:
        self._teacher = teacher
        self._stored = stored = teacher.stored
        self._sweeps = sweeps
        self._scratch = sweeps.workspace.scratch
        self._max_ngrams = options.max_ngrams
        self._config = CorpusConfig.from_json({"order": stored.order})
        self._tokens = options.sample_words or _usual_tokens(stored, options.max_ngrams)
        self._vocabulary = stored.vocabulary
        self._pilot = Pilot.draw(teacher, self._tokens)
        size = CorpusSize.of(self._pilot.vocabulary).with_features(stored.feature_set.shared)
        self.forecast = MemoryForecast(self._config, RunSize(corpus=size), shards=None)

    def new_estimator(self) -> Estimator:
        return self._class_estimator() if self._stored.has_classes else self._ngram_estimator()

    def publish(self, estimator: Estimator, draft: Draft, pruning: Json) -> None:
        """What was not refitted stays as the teacher has it, the account of its training too."""
        folder = self._stored.folder
        file_infos, entries = estimator.write_weights(draft)
        file_infos += draft.write_all(vocabulary_tables(self._vocabulary))
        written = {info.name for info in file_infos}
        for name in folder.file_infos:
            if name not in written and not name.startswith((PARTITION_PREFIX, FOREST_PREFIX)):
                file_infos.append(draft.write(name, folder.read(name)))
        features = folder.description["features"] | (estimator.description | entries)["features"]
        description = folder.description | {"features": features, "pruning": pruning}
        if self._stored.is_quantized:  # It has lost the n-grams that change no score.
            description["lacks_prefixes"] = True
        if self._stored.lacks_unknown:
            description["lacks_unknown"] = True
        draft.publish(file_infos, description)

    def _ngram_estimator(self) -> Estimator:
        sweeps, stored = self._sweeps, self._stored
        source = self._teacher.source
        # A loaded model's own folder may be gone, so every sort is read from its compiled form.
        as_file = StoredModel(stored.folder, source.compiled)
        memory = source.open_options.memory
        prior = priors.convert_to_folder(as_file, memory, self._scratch, sweeps.progress)
        if stored.is_from_arpa:  # It has no counts, by which a folder is read in parts.
            self._vocabulary = prior.vocabulary
        self.forecast.size.prior = priors.prior_size(prior)
        one_for_all = np.full(len(stored.vocabulary), END, np.int32)  # There are no classes.
        plan = self._draw_sample(one_for_all, prior)

        cutoffs = (_UNREACHABLE_CUTOFF,) * (stored.order - 1)
        word_count = len(stored.vocabulary)
        terms = NgramTerms(
            stored.order, word_count, Pairs.none(), cutoffs, split=plan.routing.split
        )
        ngrams = TemplateFeatures(stored.feature_set.parts[0].template, terms, np.zeros(word_count))
        parts = [ngrams, *condition_parts(stored.feature_set)]
        plan = replace(plan, feature_set=FeatureSet(stored.vocabulary, parts))
        plan = priors.adapt(plan, prior, self._scratch, sweeps.runtime)
        options = FitOptions(max_ngrams=self._max_ngrams, tolerance=_NGRAM_TOLERANCE)
        return DistilledEstimator(plan, options, sweeps, None)

    def _class_estimator(self) -> Estimator:
        sweeps, stored = self._sweeps, self._stored
        factorization = stored.class_weights.factorization
        first_members = factorization.members[factorization.member_starts[:-1]]
        plan = self._draw_sample(first_members[factorization.class_of], None)

        source = self._teacher.source
        forests = unpacked_forests(source.compiled, factorization.tree_count)
        largest = max((forest.stored_bytes for forest in forests), default=0)
        budget = MemoryBudget.of(source.open_options.memory)
        threads = budget.runtime(0, _FOREST_BYTES_PER_STORED_BYTE * largest, "Reading the model")
        trees = store_trees(forests, sweeps.new_folder("teacher"), threads)
        latent = stored.feature_set.latent
        topics = latent if latent and latent.terms.size else None
        teacher = ClassTeacher(stored.class_weights, trees, topics)
        options = FitOptions(max_ngrams=self._max_ngrams, tolerance=_CLASS_TOLERANCE)
        return DistilledClassEstimator(plan, teacher, options, sweeps)

    def _draw_sample(self, stands_for: Ints, prior: StoredModel | None) -> TrainingPlan:
        """Return a plan that has the sample's shards, which leave room for any prior's n-grams."""
        runtime, progress = self._sweeps.runtime, self._sweeps.progress
        routing = self._choose_routing(prior)
        config = self._config
        with progress.stage("sample", f"Drawing {self._tokens:,} words from the model"):
            prepared = count_histories(
                self._teacher,
                self._tokens,
                stands_for,
                config,
                routing,
                self._scratch,
                runtime,
                progress,
            )
        return TrainingPlan(prepared, config, self._stored.feature_set, routing)

    def _choose_routing(self, prior: StoredModel | None) -> Routing:
        runtime = self._sweeps.runtime
        vocabulary = self._pilot.vocabulary
        runtime.reserve(vocabulary.symbols.nbytes)
        counts = vocabulary.counts
        factor = 1.0
        if prior:
            factor = PRIOR_MEMORY_FACTOR
            counts = np.ceil(factor * (counts + priors.vocabulary_for_sizing(prior).counts))

        def sample_histories() -> list[HistorySample]:
            samples = [self._pilot.histories]
            if prior:
                samples.append(priors.sample_histories(prior, vocabulary, prior.order, runtime))
            return [HistorySample(rows, factor * tokens) for rows, tokens in samples]

        size = self.forecast.size
        estimate = MemoryEstimate.of(self._config, size)
        total = size.total._replace(words=len(counts))
        return sharding.choose_routing(counts, total, estimate, None, runtime, sample_histories)
