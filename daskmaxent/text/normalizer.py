"""Which spellings are one word. `tokenizer.py` applies the same rules to whole blocks."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from daskmaxent.corpus.words import BYTE_ORDER_MARK, NOT_WORDS, split_at_spaces

_DOT_ABOVE = "\N{COMBINING DOT ABOVE}"
DOTLESS_I = "\N{LATIN SMALL LETTER DOTLESS I}"

SpellingCounts = Counter[tuple[str, str]]
"""For a normalised word and another spelling of it, the number of tokens that were written so."""


@dataclass(frozen=True)
class Normalizer:
    """How text is cut into words, and which spellings are one word. A model stores its own."""

    lowercase: bool = False
    language: str | None = None
    """If set, it is Turkish or Azerbaijani, in which I is the capital of a dotless i."""
    verbatim: bool = False
    dotted_i: bool = False
    """Whether U+0130 is lower-cased to an i with a second dot, as in format version 1."""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Normalizer":
        settings = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        settings.setdefault("dotted_i", stored.get("lowercase", False))
        return cls(**settings)

    def split(self, text: str) -> list[str]:
        return split_at_spaces(text, self.verbatim)

    def normalize(self, word: str) -> str:
        """Return the form under which a word is counted: composed, without a byte-order mark."""
        if self.verbatim or word.isascii():
            return self._fold_case(word)
        word = unicodedata.normalize("NFC", word.replace(BYTE_ORDER_MARK, ""))
        return unicodedata.normalize("NFC", self._fold_case(word))

    def spelling(self, word: str) -> str:
        """Return the form to show the user: in the model's case, but accented as written."""
        normal = self.normalize(word)
        spelling = self._fold_case(word.replace(BYTE_ORDER_MARK, ""))
        return spelling if unicodedata.normalize("NFC", spelling) == normal else normal

    def words(self, text: str) -> list[str]:
        """Return the normalised words of a short text, without sentence markers."""
        return [word for word in map(self.normalize, self.split(text)) if word not in NOT_WORDS]

    def _fold_case(self, word: str) -> str:
        if not self.lowercase:
            return word
        if self.language:
            word = word.replace("I" + _DOT_ABOVE, "i").replace("I", DOTLESS_I)
        return word.lower() if self.dotted_i else word.lower().replace("i" + _DOT_ABOVE, "i")


DEFAULT_NORMALIZER = Normalizer()
