"""A warning that a model lacks most words of a text, with the likely cause."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocab_selection import SUBWORD_MARK
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.util.array_types import Bools

_SAMPLE_WORDS = 200
_SHOWN_CHARACTERS = 40
_WORTH_NAMING = 0.25
"""The share of the unknown tokens that a cause must explain."""


def _without_punctuation(word: str) -> str:
    return re.sub(r"^\W+|\W+$", "", word)


_RESPELLINGS: dict[str, Callable[[str], str]] = {
    "The model's words are in lower case: lower-case the text.": str.lower,
    "The model's words are in upper case: upper-case the text.": str.upper,
    "The text is cut into subword pieces, and the model has words: join them.": (
        lambda word: re.sub(SUBWORD_MARK, "", word)
    ),
    "Punctuation is attached to the words: tokenise the text as the model's was.": (
        _without_punctuation
    ),
    "Case and punctuation differ: lower-case the text, and tokenise it as the model's was.": (
        lambda word: _without_punctuation(word).lower()
    ),
    "Case and punctuation differ: upper-case the text, and tokenise it as the model's was.": (
        lambda word: _without_punctuation(word).upper()
    ),
    "The words have tags: remove them.": lambda word: re.sub(r"[|/_].*", "", word),
    "The model's accents are composed: convert the text to Unicode's NFC.": (
        lambda word: unicodedata.normalize("NFC", word)
    ),
    "The model's accents are decomposed: convert the text to Unicode's NFD.": (
        lambda word: unicodedata.normalize("NFD", word)
    ),
    "The text is UTF-8 that was read in another encoding: check --encoding.": (
        lambda word: word.encode("cp1252", "ignore").decode(errors="replace")
    ),
}
"""Each cause, with what undoes it. The simpler ones come first."""


@dataclass
class UnknownWords:
    words: int = 0
    unknown: int = 0
    sample: Counter[str] = field(default_factory=Counter)
    """Common unknown words, and their tokens."""

    @classmethod
    def of(cls, block: TokenBlock, known: Bools) -> "UnknownWords":
        """`known` is by token, with `</s>` after each sentence."""
        tally = cls(len(block.tokens), int(np.count_nonzero(~known)))
        if tally.is_mostly_unknown:
            is_known = np.delete(known, np.cumsum(block.lengths + 1) - 1)
            counts = np.bincount(block.tokens[~is_known])
            commonest = np.argsort(-counts, kind="stable")[:_SAMPLE_WORDS]
            commonest = commonest[counts[commonest] > 0]
            words = block.words.take(from_numpy(commonest)).to_pylist()
            for word, count in zip(words, counts[commonest].tolist(), strict=True):
                tally.sample[word[:_SHOWN_CHARACTERS]] += count
        return tally

    @property
    def is_mostly_unknown(self) -> bool:
        return self.unknown > self.words / 2

    def add(self, other: "UnknownWords") -> None:
        self.words += other.words
        self.unknown += other.unknown
        if len(self.sample) < _SAMPLE_WORDS:
            self.sample.update(other.sample)

    def warn_if_most(self, model: LanguageModel, text_name: str) -> bool:
        """Returns whether it warned."""
        if not self.is_mostly_unknown:
            return False
        model.verify()  # A damaged lexicon knows no words either.
        common = model.common_words(_SAMPLE_WORDS)
        examples = [word[:_SHOWN_CHARACTERS] for word, _ in self.sample.most_common(3)]
        warn(
            f"{self.unknown / self.words:.0%} of the words of {text_name} are unknown to the "
            f"model, such as {examples}, so its scores mean little. {self._cause(model, common)}"
        )
        return True

    def _cause(self, model: LanguageModel, common: list[str]) -> str:
        """`common` has the model's commonest words."""
        if sum(bool(re.search(SUBWORD_MARK, word)) for word in common) > len(common) / 5:
            return "The model has subword pieces: cut the text into the same pieces."
        if sum(len(word) == 1 for word in common) > max(0.8 * len(common), 20):
            return "The model has characters for words: put a space after each character."
        if all(map(str.isdigit, self.sample)):
            return "They are numbers, like Kaldi's integer ids: convert them to words."
        regained = {
            cause: self._regained(model, respell) for cause, respell in _RESPELLINGS.items()
        }
        # A simpler cause is preferred if it explains nearly as much.
        enough = max(0.9 * max(regained.values()), _WORTH_NAMING * self.sample.total())
        for cause, tokens in regained.items():
            if tokens >= enough:
                return cause
        shown = [word[:_SHOWN_CHARACTERS] for word in common[:3]]
        return f"Its commonest are {shown}. Check the text's language, encoding and tokenisation."

    def _regained(self, model: LanguageModel, respell: Callable[[str], str]) -> int:
        """The sample's tokens that the model knows once they are respelled."""
        words = [word for word in self.sample if respell(word) not in ("", word)]
        is_known = model.ids(list(map(respell, words))) > UNKNOWN
        return int(np.dot(is_known, [self.sample[word] for word in words]))
