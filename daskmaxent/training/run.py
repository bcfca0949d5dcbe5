"""`train` and `prepare`: check everything that can be checked, then open a runtime and run."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

from daskmaxent.corpus.source import Corpus
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import RunSize
from daskmaxent.counting.prepare import RawCorpus, is_source_of, write_prepared
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.errors import InputError
from daskmaxent.formats.open_model import OpenOptions, locate_model, read_model_size
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.runtime.base import Runtime, check_workers_see
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.runtime.memory import NotEnoughMemory
from daskmaxent.storage import files, folder
from daskmaxent.storage.folder import Folder, Json, has_manifest
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import TokenBlock, tokenize
from daskmaxent.text.vocab_selection import VocabLimits
from daskmaxent.training import checkpoint
from daskmaxent.training.adapt.prior import (
    adapt,
    check_compatible,
    check_words_kept,
    in_folder,
    inherited,
    open_prior,
    size_of_file,
    size_of_prior,
    sizing_words,
    warn_of_other_words,
)
from daskmaxent.training.cache.stages import check_stages, train_stages
from daskmaxent.training.memory import Forecast
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.ngrams import check_room_for
from daskmaxent.training.settings import Settings
from daskmaxent.training.workspace import Workspace, using
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.progress import Progress


def prepare_corpus(
    corpus: Corpus, output: files.PathLike, settings: Settings, progress: Progress
) -> PreparedCorpus:
    output = files.absolute_path(output)
    folder.check_replaceable(output, PREPARED)
    text = _open_text(corpus, settings, {}, None)
    forecast = Forecast(text.config, text.size, settings.counting.shards)
    with _running(settings, progress) as runtime, forecast.advising(runtime):
        return write_prepared(
            text, output, settings.counting.shards, runtime, progress, durable=True
        )


def train_model(
    corpus: Corpus, output: files.PathLike, settings: Settings, progress: Progress
) -> StoredModel:
    output, options, shards = (
        files.absolute_path(output),
        settings.fitting,
        settings.counting.shards,
    )
    how = OpenOptions(settings.reading.encoding, cast(int | None, settings.runtime.memory))
    prior = None if options.prior is None else _open_prior(options.prior, how)
    work = Workspace(output, options.work_dir)
    saved = checkpoint.find(work.checkpoint) if options.resume else None
    counted, recipe = _open_counts(corpus, settings, _unasked(prior, saved, settings), prior)
    check_stages(recipe, options)
    if prior is not None:
        check_compatible(prior, recipe)
    held_out = _read_held_out(settings, recipe)
    identity = _identity(recipe, settings, prior, held_out)
    with _offering_resume(work, progress), using(work, output):
        if options.resume and not saved:
            progress.note(f"There is no checkpoint in {work.path}; starting from the beginning")
        if not options.resume and has_manifest(work.checkpoint):
            progress.note(
                f"Starting again, which replaces the checkpoint in {work.path}; "
                "Ctrl-C and --resume would continue it"
            )
        earlier = None
        if saved and isinstance(counted, RawCorpus):
            earlier = _prepared_before(counted, shards, work)
        if prior is not None and isinstance(known := earlier or counted, PreparedCorpus):
            check_words_kept(prior, known)
        forecast = _forecast(earlier or counted, recipe, settings, prior)
        with forecast.advising(None):
            named, prior = prior, prior and in_folder(prior, how, work.scratch, progress)
        if prior is not None and prior is not named:  # Its size is better known once converted.
            forecast.size.prior = size_of_prior(prior)
        if prior is not None and isinstance(counted, RawCorpus):
            counted = counted._replace(prior=sizing_words(prior))
        with _running(settings, progress) as runtime, forecast.advising(runtime):
            _check_folders(output, work, runtime)
            if earlier and isinstance(counted, RawCorpus):
                if not is_source_of(earlier, counted, work.scratch, runtime):
                    raise checkpoint.mismatch(work.checkpoint, "other data, or other columns of it")
                counted = earlier
            was_prepared = isinstance(counted, PreparedCorpus)
            if isinstance(counted, RawCorpus):
                counted = write_prepared(counted, work.corpus, shards, runtime, progress, False)
            if not saved:
                folder.remove_stored_folder(work.checkpoint, checkpoint.CHECKPOINT)
            plan = TrainingPlan.of(counted, recipe)
            if was_prepared:
                forecast.use_prepared_corpus(plan)
            if named and prior:
                if named.is_from_arpa:
                    warn_of_other_words(named, plan)
                with progress.stage("prior", f"Uniting the features with {named.folder.path}"):
                    plan = adapt(plan, prior, work.scratch, runtime, options.needs_prior_counts)
            runtime.reserve(plan.word_bytes)
            check_room_for(len(plan.feature_set.vocabulary), options.max_ngrams)
            digest = counted.description["digest"]
            identity = {"corpus": digest, **identity, "shards": counted.shards}
            return train_stages(plan, options, identity, held_out, work, runtime, progress, output)


@contextmanager
def _offering_resume(work: Workspace, progress: Progress) -> Iterator[None]:
    """After Ctrl-C or SIGTERM, in whichever stage."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if has_manifest(work.checkpoint):
            progress.note("Run the same command with --resume to go on from the last checkpoint")
        raise


@contextmanager
def _running(settings: Settings, progress: Progress) -> Iterator[Runtime]:
    opened = open_runtime(settings.runtime, progress.note, preload=[__name__])
    with opened as runtime, preloading_kernels(KernelUse.TRAINING, progress.note):
        yield runtime


def _open_prior(path: files.PathLike, how: OpenOptions) -> StoredModel:
    try:
        return open_prior(path, how)
    except NotEnoughMemory as refusal:
        if files.is_file(located := locate_model(path)):  # A pipe cannot be read again.
            size = read_model_size(located, how.encoding)
            recipe = CorpusConfig.from_json({"order": len(size.counts)})
            forecast = Forecast(recipe, RunSize(prior=size_of_file(size)), shards=None)
            refusal.allow_for_later_steps(forecast.memory(None))
        raise


def _unasked(prior: StoredModel | None, saved: Folder | None, settings: Settings) -> Json:
    """The recipe's entries where no option is given."""
    entries = {} if prior is None else inherited(prior, settings.counting.lowercase)
    if saved is not None:  # Older versions inherited other numbers, and had other word rules.
        begun = saved.description["identity"]
        entries |= {name: begun[name] for name in entries if type(begun.get(name)) is int}
        entries["dotted_i"] = Normalizer.from_json(begun).dotted_i
    return entries


def _open_text(
    corpus: Corpus, settings: Settings, unasked: Json, prior: StoredModel | None
) -> RawCorpus:
    recipe, listed = settings.corpus_config(unasked)
    known = None if prior is None else prior.vocabulary.symbols
    opened = corpus.open(
        recipe.normalizer.verbatim, recipe.reads_document, recipe.reads_labels, recipe.weight_source
    )
    limits = VocabLimits(listed, recipe.least_word_count, recipe.max_vocab, known)
    check = partial(check_room_for, most=settings.fitting.max_ngrams)
    return RawCorpus(opened, recipe, limits, RunSize(), check_words=check)


def _open_counts(
    corpus: Corpus, settings: Settings, unasked: Json, prior: StoredModel | None
) -> tuple[RawCorpus | PreparedCorpus, CorpusConfig]:
    if (path := corpus.stored_folder()) is None:
        text = _open_text(corpus, settings, unasked, prior)
        return text, text.config
    prepared = PreparedCorpus.open(path, PREPARED)
    recipe, _ = settings.corpus_config(unasked | prepared.config.to_json())
    if conflict := _conflict(recipe, settings.counting.shards, prepared):
        raise InputError(
            f"{path} was prepared with another {conflict}. Leave the option out, or give it to "
            "`daskmaxent prepare`."
        )
    return prepared, recipe


def _forecast(
    counted: RawCorpus | PreparedCorpus,
    recipe: CorpusConfig,
    settings: Settings,
    prior: StoredModel | None,
) -> Forecast:
    size = counted.size if isinstance(counted, RawCorpus) else RunSize()
    size.is_iis = settings.fitting.solver == "iis"
    if prior is not None:
        size.prior = size_of_prior(prior)
    return Forecast(
        recipe, size, settings.counting.shards, is_tuned=settings.fitting.tune is not None
    )


def _conflict(recipe: CorpusConfig, shards: int | None, prepared: PreparedCorpus) -> str | None:
    fits = shards in (None, prepared.shards)
    return recipe.conflict(prepared.config) or (None if fits else "--shards")


def _read_held_out(settings: Settings, recipe: CorpusConfig) -> list[TokenBlock] | None:
    if settings.fitting.tune is None:
        return None
    dev = Corpus(settings.fitting.tune, settings.reading)
    texts = dev.blocks(recipe.normalizer.verbatim, topics_matter=False)
    tokenized = (tokenize(text, recipe.normalizer) for text in texts)
    blocks = [block for block in tokenized if len(block.lengths)]
    if not blocks:
        raise InputError("The text of --tune has no sentences. Check it and --text-column.")
    return blocks


def _prepared_before(text: RawCorpus, shards: int | None, work: Workspace) -> PreparedCorpus:
    """The interrupted run's shards, if they were counted with these settings."""
    if not has_manifest(work.corpus):
        raise checkpoint.mismatch(work.checkpoint, "a prepared corpus that is not beside it")
    prepared = PreparedCorpus.open(work.corpus, PREPARED)
    if conflict := _conflict(text.config, shards, prepared):
        raise checkpoint.mismatch(work.checkpoint, f"another {conflict}")
    return prepared


def _check_folders(output: str, work: Workspace, runtime: Runtime) -> None:
    check_workers_see(work.scratch, f"work folder {work.path}", runtime)
    with folder.open_draft(output, MODEL) as unused:
        check_workers_see(files.join(output, unused.data), f"output {output}", runtime)


def _identity(
    recipe: CorpusConfig,
    settings: Settings,
    prior: StoredModel | None,
    held_out: list[TokenBlock] | None,
) -> Json:
    """The settings that decide the course of training, under the names of the flags."""
    tune, options = hashlib.sha256(), settings.fitting
    for block in held_out or ():
        for part in (block.tokens, block.lengths, block.starts_document):
            tune.update(part.tobytes())
        tune.update("\n".join(block.words.to_pylist()).encode())
    return recipe.identity() | {
        "l1": options.l1 if options.l1 is None else float(options.l1),
        "sigma2": options.sigma2 and str(float(options.sigma2)),
        "solver": options.solver,
        "prior": prior and prior.folder.data,
        "tune": held_out and tune.hexdigest(),
    }
