"""The steps of `train` and `prepare`. Whatever can be checked is checked before workers start."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from daskmaxent.corpus.source import Corpus
from daskmaxent.counting.prepare import RawCorpus, is_source_of, write_prepared
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.errors import warn
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.options import CLASS_TOLERANCE, RuntimeOptions
from daskmaxent.runtime.base import Runtime, check_workers_see
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.storage import files, folder
from daskmaxent.storage.folder import has_manifest
from daskmaxent.training import checkpoint
from daskmaxent.training.adapt import prior as priors
from daskmaxent.training.cache.add_cache import add_cache, choose_text
from daskmaxent.training.inputs import RunInputs, open_text
from daskmaxent.training.memory import MemoryForecast
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.loop import check_max_ngrams
from daskmaxent.training.settings import Settings
from daskmaxent.training.trainer import Trainer
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.progress import Progress


def prepare_corpus(
    corpus: Corpus, output: files.PathLike, settings: Settings, progress: Progress
) -> PreparedCorpus:
    """Count a corpus into shards, from which several models can be trained."""
    output = files.absolute_path(output)
    folder.check_replaceable(output, PREPARED)
    shards = settings.counting.shards
    text = open_text(corpus, settings, {}, None)
    forecast = MemoryForecast(text.config, text.size, shards)
    with running(settings.runtime, progress, [__name__]) as runtime, forecast.advising(runtime):
        return write_prepared(text, output, shards, runtime, progress, durable=True)


def train_model(
    corpus: Corpus, output: files.PathLike, settings: Settings, progress: Progress
) -> StoredModel:
    """Train on a text or a prepared corpus, and publish the model at `output`."""
    options = settings.fitting
    workspace = Workspace(files.absolute_path(output), options.work_dir)
    inputs = RunInputs(corpus, settings, workspace)
    with _offering_resume(workspace, progress), workspace.in_use():
        _announce_fresh_start(inputs, progress)
        counted = inputs.counted_earlier()
        if inputs.prior and counted:
            priors.check_words_kept(inputs.prior, counted)
        forecast = inputs.memory_forecast(counted)
        prior = _prior_in_folder(inputs, forecast, progress)

        with running(settings.runtime, progress, [__name__]) as runtime, forecast.advising(runtime):
            check_workers_see_folders(workspace, runtime)
            prepared = _count(inputs, counted, prior, runtime, progress)
            inputs.corpus = prepared  # This frees the reader and any word list.
            if not inputs.is_resumed:
                folder.remove_stored_folder(workspace.checkpoint, checkpoint.CHECKPOINT)

            plan = TrainingPlan.of(prepared, inputs.config)
            if counted:
                forecast.use_prepared_corpus(plan)
            if prior:
                original = inputs.prior or prior  # Messages name the user's file, not its copy.
                if original.is_from_arpa:
                    priors.warn_of_unknown_words(original, plan)
                with progress.stage("prior", f"Uniting the features with {original.folder.path}"):
                    with_counts = options.needs_prior_counts
                    plan = priors.adapt(plan, prior, workspace.scratch, runtime, with_counts)
            runtime.reserve(plan.word_bytes)
            check_max_ngrams(len(plan.feature_set.vocabulary), options.max_ngrams)
            _warn_of_classes_with_cutoff(plan)

            if plan.config.class_templates and options.tolerance is None:
                options = replace(options, tolerance=CLASS_TOLERANCE)
            identity = inputs.identity(prepared)
            trainer = Trainer(plan, options, workspace, runtime, progress, inputs.dev, identity)
            return _train_and_publish(trainer)


@contextmanager
def _offering_resume(workspace: Workspace, progress: Progress) -> Iterator[None]:
    """Mention --resume after Ctrl-C or SIGTERM, whichever stage is interrupted."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if has_manifest(workspace.checkpoint):
            progress.note("Run the same command with --resume to go on from the last checkpoint")
        raise


def _announce_fresh_start(inputs: RunInputs, progress: Progress) -> None:
    workspace = inputs.workspace
    resume = inputs.settings.fitting.resume
    if resume and not inputs.is_resumed:
        progress.note(f"There is no checkpoint in {workspace.path}; starting from the beginning")
    if not resume and has_manifest(workspace.checkpoint):
        progress.note(
            f"Starting again, which replaces the checkpoint in {workspace.path}; "
            "Ctrl-C and --resume would continue it"
        )


def _prior_in_folder(
    inputs: RunInputs, forecast: MemoryForecast, progress: Progress
) -> StoredModel | None:
    """Return any prior as a folder, since that is what tasks read."""
    if inputs.prior is None or inputs.prior.compiled is None:
        return inputs.prior
    memory = inputs.settings.open_options.memory
    scratch = inputs.workspace.scratch
    with forecast.advising(None):
        converted = priors.convert_to_folder(inputs.prior, memory, scratch, progress)
    forecast.size.prior = priors.prior_size(converted)  # A folder tells it better than a file.
    return converted


@contextmanager
def running(options: RuntimeOptions, progress: Progress, preload: list[str]) -> Iterator[Runtime]:
    with (
        open_runtime(options, progress.note, preload) as runtime,
        preloading_kernels(KernelUse.TRAINING, progress.note),
    ):
        yield runtime


def check_workers_see_folders(workspace: Workspace, runtime: Runtime) -> None:
    check_workers_see(workspace.scratch, f"work folder {workspace.path}", runtime)
    output = workspace.output
    with folder.open_draft(output, MODEL) as probe:
        check_workers_see(files.join(output, probe.data_folder), f"output {output}", runtime)


def _count(
    inputs: RunInputs,
    counted: PreparedCorpus | None,
    prior: StoredModel | None,
    runtime: Runtime,
    progress: Progress,
) -> PreparedCorpus:
    """Count the text into shards, unless an earlier run has `counted` it."""
    workspace = inputs.workspace
    text = inputs.corpus
    if not isinstance(text, RawCorpus):
        return text
    if prior:
        text = text._replace(
            prior=priors.vocabulary_for_sizing(prior),
            sample_prior=partial(priors.sample_histories, prior),
        )
    if counted is None:
        shards = inputs.settings.counting.shards
        return write_prepared(text, workspace.corpus, shards, runtime, progress, durable=False)
    if not is_source_of(counted, text, workspace.scratch, runtime):
        raise checkpoint.mismatch_error(workspace.checkpoint, "other data, or other columns of it")
    return counted


def _warn_of_classes_with_cutoff(plan: TrainingPlan) -> None:
    if plan.config.class_templates and plan.prepared.has_leftovers:
        flag = plan.config.class_templates[-1].flag
        warn(
            f"The counts have a cutoff, and {flag} needs the classes of the words that it removed. "
            f"The model will be too sure of the n-grams that are left. Train without {flag}."
        )


def _train_and_publish(trainer: Trainer) -> StoredModel:
    output = trainer.workspace.output
    with folder.open_draft(output, MODEL) as draft:
        cache = trainer.plan.config.cache
        cache_text = choose_text(trainer) if cache else None
        trained = trainer.train(draft, cache_text)
        model = trained.model
        file_infos = list(model.folder.file_infos.values())
        if cache:
            file_infos.append(add_cache(cache, cache_text, trained, trainer, draft))
        draft.publish(file_infos, model.folder.description)
    return StoredModel.open(output)
