"""The Python API: `train`, `load` and the `Model` that they return."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.corpus import ReadOptions, normalize_word, split_words
from daskmaxent.errors import InputError
from daskmaxent.markers import END, MARKERS, START
from daskmaxent.model.evaluation import Evaluation, score_blocks, summarize
from daskmaxent.model.scorer import Scorer, State
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.settings import Settings
from daskmaxent.storage.files import PathLike

_LOADED_AT_ONCE_BYTES = 200e6


class Model:
    """A trained model, from `train` or `load`. Scores are base-10 logarithms."""

    def __init__(self, stored: StoredModel) -> None:
        self._stored = stored

    def __repr__(self) -> str:
        return f"<daskmaxent.Model {self._stored.folder.path!r}, order {self.order}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (self._stored.folder.path,)

    def __contains__(self, word: str) -> bool:
        return normalize_word(word, self._stored.lowercase) in self._scorer.word_ids

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._stored)

    @property
    def order(self) -> int:
        return self._stored.order

    @property
    def topics(self) -> tuple[str, ...]:
        return self._stored.topics

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """`<s>`, `</s>`, `<unk>` and then the words."""
        return tuple(self._stored.vocabulary.to_pylist())

    def info(self) -> dict[str, Any]:
        """What `daskmaxent info --json` prints."""
        return self._stored.info()

    def score(
        self, sentence: str, bos: bool = True, eos: bool = True, *, topic: str | None = None
    ) -> float:
        """The sentence as a document of its own. An unknown word has the score of `<unk>`."""
        words = split_words(sentence, self._stored.lowercase) + [MARKERS[END]] * bool(eos)
        scores, _ = self._scorer.words(self.start(topic, bos), words)
        return float(scores.log10.sum())

    def evaluate(
        self,
        source: Any,
        *,
        topic_mode: str = "predict",
        text_column: str | None = None,
        doc_column: str | None = None,
        topic_column: str | None = None,
        encoding: str | None = None,
    ) -> Evaluation:
        """The perplexity of any source that `train` takes."""
        options = ReadOptions(text_column, doc_column, topic_column, encoding)
        return summarize(score_blocks(self._scorer, source, options, topic_mode))

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        """The state at the start of a document. Without a topic, it is predicted."""
        return self._scorer.start(-1 if topic is None else self._stored.topic_id(topic), bos)

    def step(self, state: State, word: str) -> tuple[float, State]:
        """The word's score and the next state. `</s>` ends a sentence but not the document."""
        word = normalize_word(word, self._stored.lowercase)
        if word == MARKERS[START] or word.split() != [word]:
            raise InputError(f"{word!r} cannot be predicted; give one word, or </s>")
        scores, after = self._scorer.words(state, [word])
        return float(scores.log10[0]), after

    def distribution(self, state: State) -> Floats:
        """The probability (not its logarithm) of each word of `vocabulary` coming next."""
        return np.maximum(self._scorer.distribution(state), 0.0)

    def export(self, path: PathLike, *, topic: str | None = None, unk: str = "<unk>") -> None:
        """Write an ARPA file or a table of features, by the file's name."""
        from daskmaxent.export import export_model

        export_model(self._stored, path, topic=topic, unk=unk)


def load(path: PathLike) -> Model:
    """Read a model's folder, local or s3://."""
    model = Model(StoredModel.open(path))
    _ = model._scorer
    return model


def train(
    source: Any,
    output: PathLike,
    *,
    order: int | None = None,
    vocab: PathLike | None = None,
    max_vocab: int | None = None,
    min_count: int | Sequence[int] = 1,
    lowercase: bool = False,
    topic_words: int | None = None,
    topics: int | None = None,
    triggers: bool = False,
    trigger_window: int | Sequence[int] | None = None,
    trigger_pairs: int | None = None,
    automaton: PathLike | None = None,
    l1: float | None = None,
    sigma2: float | None = None,
    tune: Any = None,
    prior: PathLike | None = None,
    solver: str = "tree",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    shards: int | None = None,
    work_dir: PathLike | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    text_column: str | None = None,
    doc_column: str | None = None,
    topic_column: str | None = None,
    encoding: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    client: Any = None,
    wait_seconds: float = 60.0,
    progress: bool = False,
) -> Model:
    """Train a model and store it in the folder `output`.

    `source` is a path or several, a prepared corpus, a list of sentences, an Arrow table, or a
    pandas or Dask data frame. The options are those of `daskmaxent train`; `client` is a
    `distributed.Client` to train on, and `progress` reports on standard error.
    """
    settings, where = Settings.split(locals())
    from daskmaxent.training.job import train_model

    stored = train_model(source, output, settings, where, Progress(progress))
    model = Model(stored)
    # A small model then outlives its folder; a large one need never enter this process.
    if sum(table.size for table in stored.folder.receipts.values()) < _LOADED_AT_ONCE_BYTES:
        _ = model._scorer
    return model
