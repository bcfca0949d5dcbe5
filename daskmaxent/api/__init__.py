"""The Python API: `train`, `load` and the `Model` that they return.

Most of `Model`'s methods are in `scoring.py` and `jobs.py`. docs/api.md is made from the public
docstrings, and the tests run their examples.
"""

from typing import Any

from daskmaxent.api.jobs import JobMethods
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import warn
from daskmaxent.formats.open_model import (
    OpenOptions,
    arpa_normalizer,
    check_unchanged,
    open_model,
    score_bits,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.batch import Batch as Batch
from daskmaxent.lm.interface import State as State
from daskmaxent.options import ArpaTextOptions, PruneOptions, RuntimeOptions
from daskmaxent.storage.files import PathLike
from daskmaxent.tasks.evaluate import Evaluation as Evaluation
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.training.settings import Settings
from daskmaxent.util.arguments import check_keywords, with_keywords
from daskmaxent.util.progress import Progress

_MAX_SNAPSHOT_BYTES = 256 << 20
"""`train` reads a model of up to this size into memory, so that it outlives its folder. A larger
one need never enter this process."""


class Model(JobMethods):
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

    def __repr__(self) -> str:
        return f"<daskmaxent.Model {self._stored.folder.path!r}, order {self.order}>"

    def __reduce__(self) -> tuple[Any, ...]:
        folder = self._stored.folder
        bits = score_bits(self._stored)
        normalizer = self._stored.arpa_normalizer
        return _load_again, (folder.path, folder.data_folder, bits, self._encoding, normalizer)

    @with_keywords([*list(PruneOptions.specs())[1:], *RuntimeOptions.specs()])
    def prune(
        self, output: PathLike, max_ngrams: int, *, progress: bool = False, **options: Any
    ) -> "Model":
        """Store a smaller model in a folder, as `daskmaxent prune` does, and return it.

        The arguments are as for `train`, and `options` are this command's other flags.

        Example:
            >>> model.prune("small", 12).info()["features"]
            {'1-gram': 7, '2-gram': 4, '3-gram': 0}
        """
        check_keywords("prune", options, PruneOptions, RuntimeOptions)
        pruning = PruneOptions.from_keywords(options | {"max_ngrams": max_ngrams})
        runtime = RuntimeOptions.from_keywords(options)
        from daskmaxent.training.distil.run import prune_model  # As in `train`.

        return _newly_stored(prune_model(self._lm, output, pruning, runtime, Progress(progress)))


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
    check_keywords("train", options, Settings)
    settings = Settings.from_keywords(options)
    from daskmaxent.training.run import train_model  # A program that only scores is spared this.

    corpus = Corpus(source, settings.reading)
    return _newly_stored(train_model(corpus, output, settings, Progress(progress)))


def _newly_stored(stored: StoredModel) -> Model:
    if stored.folder.size <= _MAX_SNAPSHOT_BYTES:
        stored = StoredModel(stored.folder.snapshot())
    return Model(stored)
