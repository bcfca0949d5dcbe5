"""A warning that a model lacks most words of a text, with the likely cause."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocab_selection import SUBWORD_MARK
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.util.array_types import Bools

_SAMPLE_WORDS = 200
_MAX_SHOWN_CHARACTERS = 40
_MIN_EXPLAINED_SHARE = 0.25
"""A cause is named only if it explains this share of the unknown tokens."""


def _strip_punctuation(word: str) -> str:
    return re.sub(r"^\W+|\W+$", "", word)


_FIX_BY_CAUSE: dict[str, Callable[[str], str]] = {
    "The model's words are in lower case: lower-case the text.": str.lower,
    "The model's words are in upper case: upper-case the text.": str.upper,
    "The text is cut into subword pieces, and the model has words: join them.": (
        lambda word: re.sub(SUBWORD_MARK, "", word)
    ),
    "Punctuation is attached to the words: tokenise the text as the model's was.": (
        _strip_punctuation
    ),
    "Case and punctuation differ: lower-case the text, and tokenise it as the model's was.": (
        lambda word: _strip_punctuation(word).lower()
    ),
    "Case and punctuation differ: upper-case the text, and tokenise it as the model's was.": (
        lambda word: _strip_punctuation(word).upper()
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
"""Each message names a cause, and its function undoes that in a word. Simpler causes come first."""


@dataclass
class UnknownWords:
    """A running count of a text's words, and of those that the model lacks."""

    words: int = 0
    unknown: int = 0
    sample: Counter[str] = field(default_factory=Counter)
    """The counts of some common unknown words, from which the cause is guessed."""

    @classmethod
    def of(cls, block: TokenBlock, known: Bools) -> "UnknownWords":
        """Count a block. `known` has an entry for each word, and for each sentence's `</s>`."""
        tally = cls(len(block.tokens), int(np.count_nonzero(~known)))
        if tally.is_mostly_unknown:
            is_known = np.delete(known, np.cumsum(block.lengths + 1) - 1)
            counts = np.bincount(block.tokens[~is_known])
            commonest = np.argsort(-counts, kind="stable")[:_SAMPLE_WORDS]
            commonest = commonest[counts[commonest] > 0]
            words = block.words.take(from_numpy(commonest)).to_pylist()
            for word, count in zip(words, counts[commonest].tolist(), strict=True):
                tally.sample[word[:_MAX_SHOWN_CHARACTERS]] += count
        return tally

    @property
    def is_mostly_unknown(self) -> bool:
        return self.unknown > self.words / 2

    def add(self, other: "UnknownWords") -> None:
        self.words += other.words
        self.unknown += other.unknown
        if len(self.sample) < _SAMPLE_WORDS:
            self.sample.update(other.sample)

    def warn_if_mostly_unknown(self, model: LanguageModel, text_name: str) -> bool:
        """Return whether it warned."""
        if not self.is_mostly_unknown:
            return False
        model.verify()  # A damaged word hash table knows no words either.
        cause = self._guess_cause(model)
        examples = [word[:_MAX_SHOWN_CHARACTERS] for word, _ in self.sample.most_common(3)]
        warn(
            f"{self.unknown / self.words:.0%} of the words of {text_name} are unknown to the "
            f"model, such as {examples}, so its scores mean little. {cause}"
        )
        return True

    def _guess_cause(self, model: LanguageModel) -> str:
        if model.normalizer.tokenizer:
            return "Check the text's case and language, and that the model has these very pieces."
        common = model.common_words(_SAMPLE_WORDS)
        if sum(bool(re.search(SUBWORD_MARK, word)) for word in common) > len(common) / 5:
            return "The model has subword pieces: cut the text into the same pieces (--tokenizer)."
        if sum(len(word) == 1 for word in common) > max(0.8 * len(common), 20):
            return (
                "The model has characters for words: cut the text into those, as --characters does."
            )
        if all(map(str.isdigit, self.sample)):
            return "They are numbers, like Kaldi's integer ids: convert them to words."
        explained = {cause: self._count_fixed(model, fix) for cause, fix in _FIX_BY_CAUSE.items()}
        # A simpler cause is preferred if it explains nearly as much.
        min_tokens = max(0.9 * max(explained.values()), _MIN_EXPLAINED_SHARE * self.sample.total())
        for cause, tokens in explained.items():
            if tokens >= min_tokens:
                return cause
        shown = [word[:_MAX_SHOWN_CHARACTERS] for word in common[:3]]
        return f"Its commonest are {shown}. Check the text's language, encoding and tokenisation."

    def _count_fixed(self, model: LanguageModel, fix: Callable[[str], str]) -> int:
        """Count the sample's tokens that the model knows once they are fixed."""
        words = [word for word in self.sample if fix(word) not in ("", word)]
        is_known = model.ids(list(map(fix, words))) > UNKNOWN
        return int(np.dot(is_known, [self.sample[word] for word in words]))


def warn_of_unknown_context(model: LanguageModel, context: str, name: str) -> None:
    """Warn if the model lacks most words of a short text."""
    words = model.normalizer.symbols(context)
    unknown = Counter(compress(words, model.ids(words) == UNKNOWN))
    UnknownWords(len(words), unknown.total(), unknown).warn_if_mostly_unknown(model, name)
