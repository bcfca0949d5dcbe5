"""What the adapters share: importing a library, opening a model, and matching its words."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from daskmaxent import Model, load
from daskmaxent.storage.files import PathLike
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN

END_WORD = MARKERS[END]
UNKNOWN_WORD = MARKERS[UNKNOWN]


@contextmanager
def importing_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"daskmaxent.adapters.{extra} needs a library that is missing ({error}). Run: "
            f'pip install "daskmaxent[{extra}]"',
            name=error.name,
        ) from error


def as_model(model: Model | PathLike) -> Model:
    return model if isinstance(model, Model) else load(model)


class WordMatcher:
    """Finds the model's word for one that a decoder wrote, perhaps in another case.

    Of the words that differ only in case, the commonest is taken. If the decoder's labels have both
    cases, then case carries meaning, and a word that the model has as written is taken as written.
    """

    def __init__(self, model: Model, labels: Iterable[str]) -> None:
        self._model = model
        self._normalize = model._stored.normalizer.normalize
        letters = "".join(label for label in labels if not _is_marker(label))
        self._has_capitals = letters != letters.lower()
        self._keeps_case = self._has_capitals and letters != letters.upper()
        first_word = len(MARKERS)
        frequencies = model._stored.word_frequencies()[first_word:]
        rarest_first = np.argsort(-frequencies, kind="stable")[::-1]
        words = [model.vocabulary[word_id] for word_id in (first_word + rarest_first).tolist()]
        self._by_lower = {word.lower(): word for word in words}
        # Folding also joins what capitals cannot tell apart, such as the German ß and ss.
        folded = [word.casefold() for word in words]
        self._by_folded = dict(zip(folded, words, strict=True))
        self.folded_frequencies = dict(zip(folded, frequencies[rarest_first].tolist(), strict=True))
        self.folded_letters = set(self.fold(letters))

    def fold(self, text: str) -> str:
        return self._normalize(text).casefold()

    def in_labels_case(self, text: str) -> str:
        if self._keeps_case:
            return text
        return text.upper() if self._has_capitals else text.lower()

    def find(self, word: str) -> str:
        """Return `<unk>` if the model has no such word."""
        if self._keeps_case and word not in MARKERS and word in self._model:
            return word
        found = self._by_lower.get(self._normalize(word).lower())
        return found or self._by_folded.get(self.fold(word), UNKNOWN_WORD)


def _is_marker(label: str) -> bool:
    """Labels such as `<pad>` and `[UNK]` say nothing of the case in which words are written."""
    return len(label) > 2 and label[0] + label[-1] in ("<>", "[]")
