"""The Python API: `train`, `load` and the `Model` that they return."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.tables.frames import is_frame
from daskmaxent.errors import InputError, warn
from daskmaxent.formats.open_model import OpenOptions, check_unchanged, open_model, score_bits
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.compile import compile_model
from daskmaxent.tasks.evaluate import Evaluation, summarize, totals_of
from daskmaxent.tasks.export import ExportOptions, export_mixed
from daskmaxent.tasks.mixing import MixOptions
from daskmaxent.tasks.records import kept_names, lazy_records, record_table
from daskmaxent.tasks.score_corpus import score_corpus
from daskmaxent.training.settings import Settings
from daskmaxent.util.array_types import Floats
from daskmaxent.util.option_spec import OptionSpec, byte_size
from daskmaxent.util.progress import Progress

_HELD_AT_ONCE_BYTES = 256 << 20
F = TypeVar("F", bound=Callable[..., Any])


def _with_keywords(declared: Iterable[OptionSpec]) -> Callable[[F], F]:
    """Show the options by name, to `help` and to editors, in place of `**options`."""

    def sign(function: Any) -> Any:
        *own, _ = (signature := inspect.signature(function)).parameters.values()
        only = inspect.Parameter.KEYWORD_ONLY
        own += [inspect.Parameter(n, only, default=d, annotation=t) for n, t, d, _ in declared]
        function.__signature__ = signature.replace(parameters=own)
        return function

    return sign


def _text(value: str | bytes, what: str) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, bytes | bytearray | memoryview):
        advice = "; join its words with spaces" * isinstance(value, list | tuple)
        found = type(value).__name__ + advice
        raise TypeError(f"The {what} must be a str or UTF-8 bytes, not {found}")
    try:
        return str(value, "utf-8")
    except UnicodeDecodeError as error:
        raise InputError(f"The {what} is not UTF-8 ({error}). Decode it first.") from error


def _topic_name(topic: str | None) -> str | None:
    """A table's numbers are labels too."""
    if isinstance(topic, Real):
        return str(topic)
    return None if topic is None else _text(topic, "topic")


class Model:
    """A model, from `train` or `load`. Scores are base-10 logarithms."""

    def __init__(self, stored: StoredModel, encoding: str | None = None) -> None:
        self._stored = stored
        self._encoding = encoding
        self._source = ModelSource(stored, OpenOptions(encoding, notify=warn))

    def __repr__(self) -> str:
        return f"<daskmaxent.Model {self._stored.folder.path!r}, order {self.order}>"

    def __reduce__(self) -> tuple[Any, ...]:
        folder = self._stored.folder
        return _load_again, (folder.path, folder.data, score_bits(self._stored), self._encoding)

    def __contains__(self, word: str | bytes) -> bool:
        return self._lm.knows(_text(word, "word"))

    @cached_property
    def _lm(self) -> CompiledModel:
        return language_model(self._source)

    @property
    def order(self) -> int:
        return self._stored.order

    @property
    def topics(self) -> tuple[str, ...]:
        return self._stored.topics

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """`<s>`, `</s>`, `<unk>` and then the words."""
        return tuple(self._stored.vocabulary.symbols.to_pylist())

    def info(self) -> dict[str, Any]:
        """What `daskmaxent info --json` prints."""
        return self._stored.info()

    def score(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True, *, topic: str | None = None
    ) -> float:
        """The sentence as a document of its own. An unknown word has the score of `<unk>`.

        A `<s>` written first stands for `bos`, and a `</s>` written last for `eos`.
        """
        text = sentence if type(sentence) is str else _text(sentence, "sentence")
        return self._lm.score_text(text, bos, eos, topic if topic is None else _topic_name(topic))

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """For each token of `score`: its score, the length of the longest n-gram that matches, and
        whether it is unknown."""
        return self._lm.full_scores(_text(sentence, "sentence"), bos, eos)

    def perplexity(self, sentence: str | bytes) -> float:
        """From `score`, over the words and `</s>`. Unlike `evaluate`, it counts unknown words."""
        return self._lm.perplexity(_text(sentence, "sentence"))

    @_with_keywords(ReadOptions.specs())
    def evaluate(self, source: Any, *, topic_mode: str = "predict", **options: Any) -> Evaluation:
        """The perplexity of any source that `train` takes."""
        corpus = Corpus(source, ReadOptions(**options))
        return summarize(score_corpus(self._lm, corpus, topic_mode, totals_of, ThreadRuntime()))

    @_with_keywords(ReadOptions.specs())
    def score_records(
        self, source: Any, keep: Sequence[str] = (), *, topic_mode: str = "predict", **options: Any
    ) -> Any:
        """An Arrow table with a row for each line or row of the source, in order, as `daskmaxent
        score --records` writes it. A Dask frame gives a lazy Dask frame."""
        reading, keep = ReadOptions(**options), kept_names(() if keep is None else keep)
        if is_frame(source) and hasattr(source, "npartitions"):
            return lazy_records(self._lm, source, keep, topic_mode, reading)
        return record_table(self._lm, Corpus(source, reading), keep, topic_mode, ThreadRuntime())

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        """The state at the start of a document. Without a topic, it is predicted."""
        return self._lm.start(_topic_name(topic), bos)

    def step(self, state: State, word: str | bytes) -> tuple[float, State]:
        """The word's score and the next state. `</s>` ends a sentence but not the document."""
        return self._lm.step(state, word if type(word) is str else _text(word, "word"))

    def distribution(self, state: State) -> Floats:
        """The probability (not its logarithm) of each word of `vocabulary` coming next."""
        words = self._lm.every_word
        log_probs = np.empty((1, len(words.words)))
        self._lm.log_probs([state], words, log_probs)
        return np.exp(log_probs[0])

    def compile(
        self, path: PathLike, quantize: int | None = None, *, memory: str | int | None = None
    ) -> None:
        """Write one file that `load` opens at once. `quantize` is the bits kept of each score."""
        how = OpenOptions(self._encoding, None if memory is None else byte_size("--memory", memory))
        compile_model(self._stored, os.fspath(path), quantize, how, Progress(False))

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
    ) -> None:
        """Write an ARPA file, or a table of features if `format` or the file's name says tsv.

        `memory`, such as "2G", bounds what that takes, besides what this process holds already.
        With `mix`, the paths of other models, it is one file of them all. They get the shares in
        `mix_weight`, or those that suit the text `mix_tune`, or else equal ones.
        `sorted` sorts the lines of each order by their words, as IRSTLM needs.
        """
        limit = None if memory is None else byte_size("--memory", memory)
        job = ExportOptions(os.fspath(path), _topic_name(topic), unk, format, limit, sorted)
        named = [mix] if isinstance(mix, str | os.PathLike) else mix or ()
        paths = tuple(os.fspath(each) for each in named)
        weights = () if mix_weight is None else tuple(np.atleast_1d(mix_weight).tolist())
        check_not_an_input(job.path, paths)
        mixing = MixOptions(paths, weights, mix_tune)
        export_mixed(self._stored, job, mixing, ReadOptions(), Progress(False))


def load(path: PathLike, encoding: str | None = None) -> Model:
    """Open a model's folder, a compiled file or an ARPA file; local or s3://.

    `encoding` is that of an ARPA file that is not UTF-8, such as "cp1252".
    """
    stored = open_model(path, OpenOptions(encoding, notify=warn))
    model = Model(stored if stored.compiled else StoredModel(stored.folder.snapshot()), encoding)
    _ = model._source.compiled
    return model


def _load_again(
    path: str, data: str, bits: int | None = None, encoding: str | None = None
) -> Model:
    """What a pickle holds: where the model is, and what tells it from another. Older pickles have
    only the first two."""
    model = load(path, encoding)
    check_unchanged(model._stored, data, bits)
    return model


@_with_keywords(Settings.specs())
def train(source: Any, output: PathLike, *, progress: bool = False, **options: Any) -> Model:
    """Train a model and store it in the folder `output`.

    `source` is a path or several, a prepared corpus, a list of sentences, an Arrow table, or a
    pandas or Dask data frame. The options are those of `daskmaxent train`; `client` is a
    `distributed.Client` to train on, and `progress` reports on standard error.
    """
    for name in sorted(options.keys() - {each.name for each in Settings.specs()}):
        raise TypeError(f"train() got an unexpected keyword argument {name!r}")
    settings = Settings.from_keywords(options)
    from daskmaxent.training.run import train_model

    stored = train_model(Corpus(source, settings.reading), output, settings, Progress(progress))
    # A small model then outlives its folder; a large one need never enter this process.
    is_small = stored.folder.size <= _HELD_AT_ONCE_BYTES
    return Model(StoredModel(stored.folder.snapshot()) if is_small else stored)
