"""The Python API: `train`, `load` and the `Model` that they return.

docs/api.md is made from the public docstrings, and the tests run their examples.
"""

import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.tables.frames import is_frame
from daskmaxent.errors import InputError, warn
from daskmaxent.formats.open_model import (
    OpenOptions,
    arpa_normalizer,
    check_unchanged,
    open_model,
    score_bits,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.batch import Batch, Labels
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ArpaTextOptions, ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.compile import compile_model
from daskmaxent.tasks.evaluate import Evaluation, evaluate_corpus
from daskmaxent.tasks.export import ExportOptions, export_model
from daskmaxent.tasks.mixing import MixOptions
from daskmaxent.tasks.records import parse_keep, score_dask_frame, score_to_table
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.base import LibraryTokenizer
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.training.settings import Settings
from daskmaxent.util.arguments import as_byte_count, as_text, as_texts, as_topic, with_keywords
from daskmaxent.util.array_types import Floats
from daskmaxent.util.progress import Progress

_MAX_SNAPSHOT_BYTES = 256 << 20
"""`train` reads a model of up to this size into memory, so that it outlives its folder. A larger
one need never enter this process."""


class Model:
    """A language model, as `train` and `load` return it.

    Scores are log10 probabilities. `score`, `full_scores`, `perplexity`, `order` and
    `word in model` are as in the kenlm module. A sentence or a word may be a string or UTF-8 bytes.
    It is split at white space and normalised as the training text was. An unknown word has the
    score of `<unk>`.

    A model with a tokeniser takes raw text wherever a sentence or a context is asked for. Its words
    are then its tokens: `step`, `batch`, `vocabulary` and `in` take and give those.

    Threads may share a model and score at the same time. A pickle holds the model's path, and
    unpickling raises `InputError` if another model is there.

    Example:
        >>> model.order, model.topics, model.vocabulary[:4], "cat" in model, "zebra" in model
        (3, (), ('<s>', '</s>', '<unk>', 'the'), True, False)
    """

    def __init__(self, stored: StoredModel, encoding: str | None = None) -> None:
        self._stored = stored
        self._encoding = encoding
        self._source = ModelSource(stored, OpenOptions(encoding, notify=warn))
        self._last_labels: tuple[tuple | None, Labels | None] = None, None
        """A decoder asks for a batch over the same tokens for each utterance."""

    def __repr__(self) -> str:
        return f"<daskmaxent.Model {self._stored.folder.path!r}, order {self.order}>"

    def __reduce__(self) -> tuple[Any, ...]:
        folder = self._stored.folder
        bits = score_bits(self._stored)
        normalizer = self._stored.arpa_normalizer
        return _load_again, (folder.path, folder.data_folder, bits, self._encoding, normalizer)

    def __contains__(self, word: str | bytes) -> bool:
        """Return whether the word, once normalised, is in the vocabulary."""
        return self._lm.knows(as_text(word, "word"))

    @cached_property
    def _lm(self) -> CompiledModel:
        return language_model(self._source)

    @cached_property
    def _step(self) -> Callable[[State, str], tuple[float, State]]:
        return self._lm.step  # A decoder calls this so often that one look-up counts.

    @property
    def order(self) -> int:
        """The length of the model's longest n-grams, in words."""
        return self._stored.order

    @property
    def topics(self) -> tuple[str, ...]:
        """The names that `topic=` accepts. A model without topics has none."""
        return self._stored.topics

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """`<s>`, `</s>`, `<unk>` and then the words, in the order that `distribution` uses."""
        symbols = self._stored.vocabulary.symbols.to_pylist()
        if isinstance(tokenizer := self._stored.normalizer.tokenizer, LibraryTokenizer):
            symbols[len(MARKERS) :] = tokenizer.tokens_of(symbols[len(MARKERS) :])
        return tuple(symbols)

    def tokenize(self, text: str | bytes) -> list[str]:
        """Return a sentence's tokens, as the model's tokeniser gives them, or else its words.

        Example:
            >>> model.tokenize("the  cat")
            ['the', 'cat']
        """
        normalizer, text = self._stored.normalizer, as_text(text, "text")
        if normalizer.tokenizer is None:
            return normalizer.words(text)
        return normalizer.tokenizer.tokenize(normalizer.for_tokenizer(text))

    def detokenize(self, tokens: Iterable[str | bytes]) -> str:
        """Return the text of some tokens. It lacks whatever normalising took away.

        Example:
            >>> model.detokenize(["the", "cat"])
            'the cat'
        """
        texts = as_texts(tokens, "token")
        tokenizer = self._stored.normalizer.tokenizer
        return " ".join(texts) if tokenizer is None else tokenizer.detokenize(texts)

    def info(self) -> dict[str, Any]:
        """Return a dictionary of what `daskmaxent info --json` prints.

        Every model has `order`, `vocabulary_size`, `topics` and `features` (a count by group). One
        that is not from an ARPA file also has `corpus`, `penalties`, `settings` and `training`.

        Example:
            >>> model.info()["corpus"]["words"]
            180
        """
        return self._stored.info()

    def score(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True, *, topic: str | None = None
    ) -> float:
        """Return the log10 probability of a sentence, as a document of its own.

        Args:
            sentence: The words. Each `</s>` that is written is scored.
            bos: Whether the first word comes after `<s>`. A `<s>` at the start stands for this.
            eos: Whether `</s>` is scored after the last word. One at the end stands for this.
            topic: One of `topics`. By default it is inferred from the earlier words.

        Example:
            >>> round(model.score("the cat sat"), 1)
            -0.5
        """
        # The common case makes no further call, since a decoder may come here millions of times.
        text = sentence if type(sentence) is str else as_text(sentence, "sentence")
        return self._lm.score_text(text, bos, eos, topic if topic is None else as_topic(topic))

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """Score each token of a sentence. The arguments are as for `score`.

        Returns:
            An iterator with a tuple for each token: its log10 probability, the length of the
            longest n-gram that matches, and whether it is unknown. With word classes, an n-gram
            matches if it has a weight for the token or its class.

        Example:
            >>> [(length, oov) for _, length, oov in model.full_scores("the cat flew")]
            [(2, False), (3, False), (1, True), (1, False)]
        """
        return self._lm.full_scores(as_text(sentence, "sentence"), bos, eos)

    def perplexity(self, sentence: str | bytes) -> float:
        """Return `10 ** (-score(sentence) / tokens)`, where the tokens are the words and `</s>`.

        It counts unknown words, which `evaluate` leaves out.

        Example:
            >>> round(model.perplexity("the dog sat"), 1)
            1.4
        """
        return self._lm.perplexity(as_text(sentence, "sentence"))

    @with_keywords(ReadOptions.specs())
    def evaluate(self, source: Any, *, topic_mode: str = "predict", **options: Any) -> Evaluation:
        """Return the `Evaluation` of a text, with its perplexity, as `daskmaxent eval` does.

        It uses all cores, and scores each sentence after the earlier ones of its document. If the
        model lacks more than half of the words, an `InputWarning` names the likely cause.

        Args:
            source: Any text that `train` takes, but not a prepared corpus.
            topic_mode: `"predict"` infers the topic from the document's earlier words. `"given"`
                reads the topic column; a topic that is missing or new is inferred, with a warning.
            **options: How to read the source, as with the command's flags: `text_column`,
                `doc_column`, `topic_column`, `encoding`, `utterance_ids` and `skip_bad_records`.

        Example:
            >>> round(model.evaluate(["the dog sat", "the cat ran"]).perplexity, 1)
            1.4
        """
        corpus = Corpus(source, ReadOptions(**options))
        return evaluate_corpus(self._lm, corpus, topic_mode, ThreadRuntime())

    @with_keywords(ReadOptions.specs())
    def score_records(
        self, source: Any, keep: Sequence[str] = (), *, topic_mode: str = "predict", **options: Any
    ) -> Any:
        """Score each record of a text, as `daskmaxent score --records` does.

        A record is a line of plain text, a row of a table or a string of a list, even a blank one.
        A line break within it ends a sentence. `keep` names the source's columns to copy into the
        result. The other arguments are as for `evaluate`.

        Returns:
            An Arrow table with a row for each record, in order. Its columns are `record` (a number
            from 1), those of `keep`, `sentences`, `words`, `oovs`, `log10_prob` and `perplexity`.
            The last two count `</s>`, and unknown words as `<unk>`. The perplexity is null for a
            record without words. A Dask frame gives a lazy Dask frame with the same partitions and
            index; a document then ends with its partition.

        Example:
            >>> table = model.score_records(["the cat sat", "the zebra", ""])
            >>> table.select(["record", "words", "oovs"]).to_pydict()
            {'record': [1, 2, 3], 'words': [3, 2, 0], 'oovs': [0, 1, 0]}
        """
        read_options = ReadOptions(**options)
        keep = parse_keep(keep)
        if is_frame(source) and hasattr(source, "npartitions"):
            return score_dask_frame(self._lm, source, keep, topic_mode, read_options)
        corpus = Corpus(source, read_options)
        return score_to_table(self._lm, corpus, keep, topic_mode, ThreadRuntime())

    def start(
        self, topic: str | None = None, bos: bool = True, *, context: str | bytes = ""
    ) -> State:
        """Return the `State` at the start of a document, to score it a word at a time with `step`.

        A state serves this model, however often that is loaded, and any other refuses it.

        Args:
            topic: As for `score`.
            bos: As for `score`.
            context: The document so far, a sentence a line. If its last line has no line feed,
                the next word continues that sentence.

        Example:
            >>> model.start(context="the cat sat\\nthe") == model.step(model.start(), "the")[1]
            True
        """
        state = self._lm.start(as_topic(topic), bos)
        return self._lm.read_context(state, as_text(context, "context")) if context else state

    def step(self, state: State, word: str | bytes) -> tuple[float, State]:
        """Return the log10 probability of one word after a state, and the state that follows.

        `state` is a result of `start` or `step`. `word` may be `</s>`, which ends the sentence but
        not the document, so the topic and the cache carry on into the next sentence.

        Example:
            >>> _, state = model.step(model.start(), "the")
            >>> round(model.step(state, "cat")[0], 1)
            -0.2
        """
        return self._step(state, word if type(word) is str else as_text(word, "word"))

    def distribution(self, state: State) -> Floats:
        """Return a numpy array of the probability, not its logarithm, of each next word.

        `state` is a result of `start` or `step`. The array is in the order of `vocabulary`.

        Example:
            >>> _, state = model.step(model.start(), "the")
            >>> model.vocabulary[model.distribution(state).argmax()]
            'cat'
        """
        return self._lm.distribution(state)

    def batch(
        self,
        size: int,
        tokens: Iterable[str | bytes] | None = None,
        *,
        topic: str | None = None,
        bos: bool = True,
        context: str | bytes = "",
    ) -> Batch:
        """Return a `Batch` of equal states, to score a decoder's tokens after many hypotheses.

        Args:
            size: The number of states.
            tokens: The decoder's own list of tokens, in its own order. The default is `vocabulary`.
                One that the model lacks scores as `<unk>`, and `</s>` ends a sentence.
            topic: As for `start`, and so are `bos` and `context`.

        Raises:
            InputError: The model has none of the tokens.

        Example:
            >>> len(model.batch(32, tokens=["cat", "dog", "</s>"], context="the"))
            32
        """
        if operator.index(size) < 0:
            raise InputError(f"A batch cannot have {size} states.")
        if isinstance(tokens, str | bytes):
            raise TypeError("The tokens must be a list of strings, not one string")
        tokens = None if tokens is None else tuple(tokens)
        last_tokens, labels = self._last_labels
        if labels is None or tokens != last_tokens:
            if tokens is None:
                labels = Labels.of_vocabulary(self._lm, self.vocabulary)
            else:
                labels = Labels.of(self._lm, [as_text(token, "token") for token in tokens])
            self._last_labels = tokens, labels
        state = self.start(topic, bos, context=context)
        return Batch(self._lm, labels, self._lm.rows_of(state, size))

    def compile(
        self, path: PathLike, quantize: int | None = None, *, memory: str | int | None = None
    ) -> None:
        """Write the model as one file that `load` opens at once, as `daskmaxent compile` does.

        Args:
            path: The file to write. It appears whole or not at all.
            quantize: The bits, from 2 to 16, to keep of each n-gram's probability and back-off
                weight. By default they have 32.
            memory: The most memory to use, in bytes or as text such as `"2G"`. The default is what
                the machine or container allows.

        Example:
            >>> model.compile("model.bin", quantize=8)
            >>> daskmaxent.load("model.bin").info()["compiled"]["bits"]
            8
        """
        open_options = OpenOptions(
            self._encoding, as_byte_count(memory), normalizer=self._stored.arpa_normalizer
        )
        compile_model(self._stored, os.fspath(path), quantize, open_options, Progress(False))

    def export(
        self,
        path: PathLike,
        *,
        topic: str | None = None,
        unk: str = "<unk>",
        format: str | None = None,
        memory: str | int | None = None,
        mix: PathLike | Sequence[PathLike] = (),
        mix_weight: float | Sequence[float] | None = None,
        mix_tune: Any = None,
        sorted: bool = False,
        tokens: str = "pieces",
    ) -> None:
        """Write an ARPA file or a table of features, as `daskmaxent export` does.

        An ARPA file holds an n-gram model exactly, or one topic of a topic model. A model with any
        other features can only be written as a table.

        Args:
            path: The file to write. The suffixes `.gz`, `.bz2`, `.xz` and `.zst` compress it.
            topic: The one of `topics` to write as ARPA. A model with topics needs it.
            unk: How to write the unknown word.
            format: `"arpa"`, `"tsv"`, or `"tokenizer"` for the tokeniser's own file. The default is
                ARPA, unless `path` ends in `.tsv`.
            memory: As for `compile`, but besides what this process holds already.
            mix: The path of an n-gram model, or several, to merge with this one into one ARPA file.
            mix_weight: The weight of each model of `mix`, from 0 to 1. This model gets what is
                left. By default all have the same weight.
            mix_tune: A text, as `evaluate` takes it, on which to choose `mix_weight`.
            sorted: Whether to sort the ARPA lines of each order by their words, as IRSTLM needs.
            tokens: How to write a tokeniser's tokens: `"pieces"`, `"ids"`, or `"nemo"` for the
                character `chr(id + 100)`.

        Example:
            >>> model.export("model.arpa.gz")
            >>> round(daskmaxent.load("model.arpa.gz").score("the cat sat"), 1)
            -0.5
        """
        memory = as_byte_count(memory)
        options = ExportOptions(
            os.fspath(path), as_topic(topic), unk, format, memory, sorted, tokens
        )
        if isinstance(mix, str | os.PathLike):
            mix = [mix]
        mix_paths = tuple(os.fspath(other) for other in mix or ())
        weights = () if mix_weight is None else tuple(np.atleast_1d(mix_weight).tolist())
        check_not_an_input(options.path, mix_paths)
        mix_options = MixOptions(mix_paths, weights, mix_tune)
        export_model(self._stored, options, mix_options, ReadOptions(), Progress(False))


def load(
    path: PathLike,
    encoding: str | None = None,
    *,
    characters: bool = False,
    tokenizer: PathLike | None = None,
    lowercase: bool = False,
) -> Model:
    """Return the `Model` that is stored at a path.

    A compiled file opens at once, whatever its size. The other forms are first compiled in memory.
    The model stays as it was if its folder or file is later replaced.

    Args:
        path: The folder that `train` wrote, a compiled file, or an ARPA file, which may be
            compressed. It may be local or an `s3://` URL.
        encoding: The encoding of an ARPA file that is not UTF-8, such as `"cp1252"`.
        characters: For an ARPA file, whether its tokens are characters.
        tokenizer: For an ARPA file, the SentencePiece model or `tokenizer.json` that cuts its text.
        lowercase: For an ARPA file, whether to lower-case its text.

    Raises:
        InputError: The path holds no model, or a damaged one.

    Example:
        >>> round(daskmaxent.load("model").score("the cat sat"), 1)
        -0.5
    """
    return _load(path, encoding, arpa_normalizer(ArpaTextOptions(characters, tokenizer, lowercase)))


def _load(path: PathLike, encoding: str | None, normalizer: Normalizer | None) -> Model:
    stored = open_model(path, OpenOptions(encoding, notify=warn, normalizer=normalizer))
    if not stored.compiled:
        stored = StoredModel(stored.folder.snapshot())
    model = Model(stored, encoding)
    _ = model._source.compiled  # The wait, and any error, come here and not at the first score.
    return model


def _load_again(
    path: str,
    data: str,
    bits: int | None = None,
    encoding: str | None = None,
    normalizer: Normalizer | None = None,
) -> Model:
    """Unpickle a model. `data` and `bits` tell it from any other that may be at its path.

    Stored pickles name this function, and some pass only the first two arguments.
    """
    model = _load(path, encoding, normalizer)
    check_unchanged(model._stored, data, bits)
    return model


@with_keywords(Settings.specs())
def train(source: Any, output: PathLike, *, progress: bool = False, **options: Any) -> Model:
    """Train a `Model`, store it in a folder as `daskmaxent train` does, and return it.

    It needs no `__main__` guard, and works in a notebook.

    Args:
        source: A path or several, a prepared corpus, a list of sentences, an Arrow table, or a
            pandas, Polars or Dask data frame.
        output: The model's folder. An earlier model there is replaced.
        progress: Whether to report progress on standard error.
        **options: The flags of `daskmaxent train` with underscores for hyphens, such as
            `min_count=2`; and `client`, a `distributed.Client` to train on.

    Raises:
        InputError: The text or an option is bad, or the work cannot fit in memory.
        ClusterError: The Dask cluster cannot do the work.

    Example:
        >>> daskmaxent.train(["a b c", "a b d"] * 10, "bigram", order=2).order
        2
    """
    if unknown := options.keys() - {spec.name for spec in Settings.specs()}:
        raise TypeError(f"train() got an unexpected keyword argument {min(unknown)!r}")
    settings = Settings.from_keywords(options)
    from daskmaxent.training.run import train_model  # A program that only scores is spared this.

    stored = train_model(Corpus(source, settings.reading), output, settings, Progress(progress))
    if stored.folder.size <= _MAX_SNAPSHOT_BYTES:
        stored = StoredModel(stored.folder.snapshot())
    return Model(stored)
