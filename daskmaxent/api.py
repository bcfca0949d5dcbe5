"""The Python API: `train`, `load` and the `Model` that they return."""

import inspect
from collections.abc import Callable, Iterable
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.words import START_MARKERS
from daskmaxent.declaring import Declaration, byte_size
from daskmaxent.errors import InputError
from daskmaxent.export import export_model
from daskmaxent.model.evaluation import Evaluation, score_blocks, summarize
from daskmaxent.model.scorer import Scorer, State
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.whole import loading_bytes
from daskmaxent.options import ReadOptions
from daskmaxent.progress import Progress
from daskmaxent.runtime.budget import IDLE_BYTES, machine_memory
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.storage.files import PathLike
from daskmaxent.training.settings import Settings

_LOADED_AT_ONCE_BYTES = 2e9
F = TypeVar("F", bound=Callable[..., Any])


def _with_keywords(declared: Iterable[Declaration]) -> Callable[[F], F]:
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
    """A trained model, from `train` or `load`. Scores are base-10 logarithms."""

    def __init__(self, stored: StoredModel) -> None:
        self._stored, self._scorer = stored, Scorer(stored)

    def __repr__(self) -> str:
        return f"<daskmaxent.Model {self._stored.folder.path!r}, order {self.order}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_again, (self._stored.folder.path, self._stored.folder.data)

    def __contains__(self, word: str | bytes) -> bool:
        word = self._stored.rules.normalize(_text(word, "word"))
        return word in self._stored.alphabets.outcome.id_of

    @property
    def order(self) -> int:
        return self._stored.order

    @property
    def topics(self) -> tuple[str, ...]:
        return self._stored.topics

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """`<s>`, `</s>`, `<unk>` and then the words."""
        return tuple(self._stored.alphabets.outcome.symbols.to_pylist())

    def info(self) -> dict[str, Any]:
        """What `daskmaxent info --json` prints."""
        return self._stored.info()

    def score(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True, *, topic: str | None = None
    ) -> float:
        """The sentence as a document of its own. An unknown word has the score of `<unk>`.

        A `<s>` written first stands for `bos`, and a `</s>` written last for `eos`.
        """
        text = _text(sentence, "sentence")
        bos = bos or self._stored.rules.split(f"{text} .")[0] in START_MARKERS
        score = self._scorer.sentence if eos else self._scorer.words
        scores, _ = score(self.start(topic, bos), self._scorer.tokens_of(text))
        return float(scores.log10.sum())

    @_with_keywords(ReadOptions.declarations())
    def evaluate(self, source: Any, *, topic_mode: str = "predict", **options: Any) -> Evaluation:
        """The perplexity of any source that `train` takes."""
        corpus = Corpus(source, ReadOptions(**options))
        return summarize(score_blocks(self._scorer, corpus, topic_mode))

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        """The state at the start of a document. Without a topic, it is predicted."""
        return self._scorer.start(_topic_name(topic), bos)

    def step(self, state: State, word: str | bytes) -> tuple[float, State]:
        """The word's score and the next state. `</s>` ends a sentence but not the document."""
        self._scorer.check(state)
        word = _text(word, "word")
        tokens = self._scorer.tokens_of(word)
        if not tokens or self._stored.rules.split(word) != [word]:
            raise InputError(f"{word!r} cannot be predicted; give one word, or </s>")
        scores, after = self._scorer.words(state, tokens)
        return float(scores.log10[0]), after

    def distribution(self, state: State) -> Floats:
        """The probability (not its logarithm) of each word of `vocabulary` coming next."""
        self._scorer.check(state)
        return np.maximum(self._scorer.distribution(state), 0.0)

    def export(
        self,
        path: PathLike,
        *,
        topic: str | None = None,
        unk: str = "<unk>",
        format: str | None = None,
        memory: str | int | None = None,
    ) -> None:
        """Write an ARPA file, or a table of features if `format` or the file's name says tsv.

        `memory`, such as "2G", bounds what that takes, besides what this process holds already.
        """
        limit = None if memory is None else byte_size("--memory", memory)
        export_model(self._scorer, path, _topic_name(topic), unk, format, limit, Progress(False))


def load(path: PathLike) -> Model:
    """Read a model's folder, local or s3://."""
    model = Model(StoredModel.open(path))
    _ = model._scorer.tables
    return model


def _load_again(path: str, data: str) -> Model:
    """What a pickle holds: where the model is, and which training put it there."""
    model = load(path)
    model._stored.folder.check_is(data)
    return model


@_with_keywords(Settings.declarations())
def train(source: Any, output: PathLike, *, progress: bool = False, **options: Any) -> Model:
    """Train a model and store it in the folder `output`.

    `source` is a path or several, a prepared corpus, a list of sentences, an Arrow table, or a
    pandas or Dask data frame. The options are those of `daskmaxent train`; `client` is a
    `distributed.Client` to train on, and `progress` reports on standard error.
    """
    for name in sorted(options.keys() - {each.name for each in Settings.declarations()}):
        raise TypeError(f"train() got an unexpected keyword argument {name!r}")
    settings = Settings.among(options)
    from daskmaxent.training.run import train_model

    stored = train_model(Corpus(source, settings.reading), output, settings, Progress(progress))
    model = Model(stored)
    # A small model then outlives its folder; a large one need never enter this process.
    room = int(settings.where.memory or machine_memory()) - IDLE_BYTES
    if loading_bytes(stored) < min(room, _LOADED_AT_ONCE_BYTES):
        release_freed_memory()
        _ = model._scorer.tables
    return model
