"""A KenLM binary as a model to interpolate with, through the `kenlm` module."""

import os
import shutil
import tempfile
from itertools import chain
from typing import Any

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.open_model import KENLM_MARK, is_model_file
from daskmaxent.lm.interface import LanguageModel, Scores, State
from daskmaxent.lm.source import ModelSource
from daskmaxent.storage import files
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.streams import open_stream
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN, Symbols, symbol_array
from daskmaxent.util.array_types import Ints


def is_kenlm_binary(path: str) -> bool:
    """A pipe can be read only once, so it is taken for an ARPA file."""
    if not (is_model_file(path) and files.is_file(path)):
        return False
    with open_stream(path) as stream:
        return stream.head.startswith(KENLM_MARK)


def _load_kenlm(path: str) -> Any:
    try:
        import kenlm
    except ImportError as error:
        raise InputError(
            f"{path} is a KenLM binary, which needs the kenlm module. Name its ARPA file, or: "
            "pip install 'daskmaxent[kenlm]'"
        ) from error
    config = kenlm.Config()
    config.show_progress = False
    with (
        open_stream(path) as stream,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        plain_file = path
        if stream.compression is not None or not os.path.isfile(path):
            plain_file = os.path.join(folder, "model")
            with open(plain_file, "wb") as copy:  # Windows lets KenLM open it once it is closed.
                shutil.copyfileobj(stream, copy)
        try:
            return kenlm.Model(plain_file, config)
        except (OSError, UnicodeError) as error:  # Its message may quote bytes that are not UTF-8.
            cause = " ".join(str(error.__cause__ or error).split("'.\n")[-1].split())[:300]
    raise InputError(f"{path}: KenLM cannot read this model ({cause}). Name its ARPA file.")


class KenlmBinary(LanguageModel):
    """KenLM is quick only for whole sentences, so a state is (bos, the sentence's words so far)."""

    normalizer = Normalizer(verbatim=True)
    token_bytes = 80

    def __init__(self, path: str) -> None:
        self.path = path
        self.identity = f"{path}-{os.path.getmtime(path) if os.path.exists(path) else None}"
        self._model = _load_kenlm(path)

    def __reduce__(self) -> tuple[Any, ...]:
        return KenlmBinary, (self.path,)

    def ids(self, words: Symbols) -> Ints:
        """The module does not tell its ids, so all the words that it knows get the same."""
        texts = symbol_array(words).to_pylist()
        ids = np.array([UNKNOWN + (text in self._model) for text in texts], np.int32)
        ids[[text == MARKERS[END] for text in texts]] = END
        return ids

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        return State((bos, ()))

    def score(self, tokens: Tokens, state: State) -> tuple[Scores, State]:
        bos, earlier = state
        new_words = take_strings(symbol_array(tokens.written), tokens.written_index).to_pylist()
        words = [*earlier, *new_words]
        start = 0
        sentences = []
        for end in (len(earlier) + np.flatnonzero(tokens.words == END)).tolist():
            sentences.append(self._model.full_scores(" ".join(words[start:end]), bos))
            start = end + 1
            bos = True
        sentences.append(self._model.full_scores(" ".join(words[start:]), bos, eos=False))
        fields = [("log10", float), ("length", int), ("is_unknown", bool)]
        results = np.fromiter(chain.from_iterable(sentences), fields)[len(earlier) :]
        return Scores(results["log10"], ~results["is_unknown"]), State((bos, tuple(words[start:])))

    def backoff_source(self) -> ModelSource:
        raise InputError(
            f"{self.path} is a KenLM binary, which cannot list its n-grams. Name the ARPA file "
            "that it was built from."
        )
