"""Opening what a run reads, and refusing settings that contradict it or one another."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from daskmaxent.corpus.source import Corpus
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import RunSize
from daskmaxent.counting.prepare import RawCorpus
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.errors import InputError
from daskmaxent.formats.open_model import OpenOptions, locate_model, read_model_size
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.options import FitOptions
from daskmaxent.runtime.memory import NotEnoughMemory
from daskmaxent.storage import files
from daskmaxent.storage.folder import Folder, Json, has_manifest
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.base import LibraryTokenizer
from daskmaxent.text.tokenizer import TokenBlock, tokenize
from daskmaxent.text.vocab_selection import VocabLimits
from daskmaxent.text.vocabulary import symbol_array
from daskmaxent.training import checkpoint
from daskmaxent.training.adapt import prior as priors
from daskmaxent.training.memory import MemoryForecast
from daskmaxent.training.prune.loop import check_max_ngrams
from daskmaxent.training.settings import Settings
from daskmaxent.training.subwords import learn_subwords
from daskmaxent.training.workspace import Workspace


class RunInputs:
    corpus: RawCorpus | PreparedCorpus

    def __init__(self, source: Corpus, settings: Settings, workspace: Workspace) -> None:
        self.settings = settings
        self.workspace = workspace
        options = settings.fitting
        self.prior = _open_prior(options.prior, settings.open_options)
        resumed = checkpoint.find(workspace.checkpoint) if options.resume else None
        self.is_resumed = resumed is not None
        defaults = _default_config(self.prior, resumed, settings)
        if (path := source.stored_folder()) is None:
            self.corpus = open_text(source, settings, defaults, self.prior)
            self.config = self.corpus.config
        else:
            self.corpus = PreparedCorpus.open(path, PREPARED)
            prepared = self.corpus.config
            defaults |= prepared.to_json()
            self.config, _ = settings.corpus_config(defaults, prepared.normalizer.tokenizer)
            if flag := self._conflicting_flag(self.corpus):
                raise InputError(
                    f"{path} was prepared with another {flag}, or without it. Leave the option "
                    "out, or give it to `daskmaxent prepare`."
                )
        _check_options(self.config, options)
        if self.prior is not None:
            priors.check_compatible(self.prior, self.config)
        self.dev = _read_dev(settings, self.config)

    def counted_earlier(self) -> PreparedCorpus | None:
        """Return the shards that `prepare` or the interrupted run wrote, if there are any."""
        if isinstance(self.corpus, PreparedCorpus):
            return self.corpus
        if not self.is_resumed:
            return None
        workspace = self.workspace
        if not has_manifest(workspace.corpus):
            cause = "a prepared corpus that is not beside it"
            raise checkpoint.mismatch_error(workspace.checkpoint, cause)
        prepared = PreparedCorpus.open(workspace.corpus, PREPARED)
        if flag := self._conflicting_flag(prepared):
            raise checkpoint.mismatch_error(workspace.checkpoint, f"another {flag}")
        return prepared

    def memory_forecast(self, counted: PreparedCorpus | None) -> MemoryForecast:
        corpus = counted or self.corpus
        options = self.settings.fitting
        size = corpus.size if isinstance(corpus, RawCorpus) else RunSize()
        size.is_iis = options.solver == "iis"
        if self.prior is not None:
            size.prior = priors.prior_size(self.prior)
        shards = self.settings.counting.shards
        return MemoryForecast(self.config, size, shards, is_tuned=options.tune is not None)

    def identity(self, prepared: PreparedCorpus) -> Json:
        """Return the data and settings that decide every step, under the names of their flags."""
        options = self.settings.fitting
        return {
            "corpus": prepared.description["digest"],
            **self.config.identity(),
            "l1": None if options.l1 is None else float(options.l1),
            "sigma2": options.sigma2 and str(float(options.sigma2)),  # JSON has no infinity.
            "solver": options.solver,
            "prior": self.prior and self.prior.folder.data_folder,
            "tune": self.dev and _digest(self.dev),
            "shards": prepared.shards,
        }

    def _conflicting_flag(self, prepared: PreparedCorpus) -> str | None:
        has_same_shards = self.settings.counting.shards in (None, prepared.shards)
        return self.config.conflict(prepared.config) or (None if has_same_shards else "--shards")


def _open_prior(path: files.PathLike | None, open_options: OpenOptions) -> StoredModel | None:
    if path is None:
        return None
    with advising_for_refit(path, open_options):
        return priors.open_prior(path, open_options)


@contextmanager
def advising_for_refit(path: files.PathLike, open_options: OpenOptions) -> Iterator[None]:
    """If a model is too large to open, ask for the memory that fitting it again will need."""
    try:
        yield
    except NotEnoughMemory as refusal:
        located = locate_model(path)
        if files.is_file(located):  # A pipe cannot be read again.
            size = read_model_size(located, open_options.encoding)
            config = CorpusConfig.from_json({"order": len(size.counts)})
            forecast = MemoryForecast(config, RunSize(prior=priors.prior_file_size(size)), None)
            refusal.allow_for_later_steps(forecast.memory(None))
        raise


def _default_config(prior: StoredModel | None, resumed: Folder | None, settings: Settings) -> Json:
    """Return the config's entries that hold where no option is given."""
    defaults = {} if prior is None else priors.inherited_config(prior, settings.counting.lowercase)
    if resumed is not None:
        # An older release may have inherited other numbers, and normalised words otherwise.
        identity = resumed.description["identity"]
        defaults |= {name: identity[name] for name in defaults if type(identity.get(name)) is int}
        defaults["dotted_i"] = Normalizer.from_json(identity).dotted_i
    return defaults


def open_text(
    corpus: Corpus, settings: Settings, defaults: Json, prior: StoredModel | None
) -> RawCorpus:
    inherited = None if prior is None else prior.normalizer.tokenizer
    config, word_list = settings.corpus_config(defaults, inherited)
    normalizer = config.normalizer
    open_corpus = partial(
        corpus.open,
        normalizer.verbatim,
        config.reads_document,
        config.reads_labels,
        config.weight_source,
    )
    if config.subwords:
        if prior is not None:
            raise InputError("--subwords would learn other tokens than the prior has; leave it out")
        learnt, corpus_pass = learn_subwords(open_corpus, normalizer, config.subwords)
        config = replace(config, normalizer=replace(normalizer, tokenizer=learnt))
    else:
        corpus_pass = open_corpus()
    prior_words = None if prior is None else prior.vocabulary.symbols
    limits = VocabLimits(word_list, config.min_word_count, config.max_vocab, prior_words)
    if isinstance(tokenizer := config.normalizer.tokenizer, LibraryTokenizer):
        limits = limits._replace(tokens=symbol_array(list(tokenizer.symbols)))
    check_words = partial(check_max_ngrams, max_ngrams=settings.fitting.max_ngrams)
    return RawCorpus(corpus_pass, config, limits, RunSize(), check_words=check_words)


def _check_options(config: CorpusConfig, options: FitOptions) -> None:
    if config.class_templates:
        flag = config.class_templates[-1].flag
        if options.solver != "tree":
            raise InputError(
                f"--solver {options.solver} scales the features of one choice among all words, and "
                f"with {flag} a class is chosen first. Leave out --solver."
            )
        if options.prior is not None:
            raise InputError(
                f"--prior has weights for a choice among all words, and with {flag} a "
                "class is chosen first. Give one of the two, or train on both texts together."
            )
    if options.prior is not None and config.cache and options.tune is None:
        raise InputError(
            f"{config.cache.flag} is fitted on held-out text, which --prior needs for itself. "
            "Give both some with --tune DEV."
        )


def _read_dev(settings: Settings, config: CorpusConfig) -> list[TokenBlock] | None:
    if settings.fitting.tune is None:
        return None
    dev = Corpus(settings.fitting.tune, settings.reading)
    texts = dev.blocks(config.normalizer.verbatim, topics_matter=False)
    tokenized = (tokenize(text, config.normalizer) for text in texts)
    blocks = [block for block in tokenized if len(block.lengths)]
    if not blocks:
        raise InputError("The text of --tune has no sentences. Check it and --text-column.")
    return blocks


def _digest(blocks: list[TokenBlock]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        for array in (block.tokens, block.lengths, block.starts_document):
            digest.update(array.tobytes())
        digest.update("\n".join(block.words.to_pylist()).encode())
    return digest.hexdigest()
