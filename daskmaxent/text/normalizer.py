"""Which spellings are one word, in plain Python. `tokenizer` applies the same to whole blocks."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from daskmaxent.corpus.words import BYTE_ORDER_MARK, NOT_WORDS, split_at_spaces

_DOT_ABOVE = "\u0307"
DOTLESS_I = "\N{LATIN SMALL LETTER DOTLESS I}"


@dataclass(frozen=True)
class Normalizer:
    """How text is cut into words, and which spellings are one word. A model keeps its own."""

    lowercase: bool = False
    language: str | None = None
    """Turkish or Azerbaijani, in which a capital I has no dot."""
    verbatim: bool = False
    dotted_i: bool = False
    """Format version 1 lower-cased U+0130 to an i with a second dot."""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Normalizer":
        stored = {"dotted_i": stored.get("lowercase", False), **stored}
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})

    def split(self, text: str) -> list[str]:
        return split_at_spaces(text, self.verbatim)

    def normalize(self, word: str) -> str:
        """The form under which a word is counted: composed accents, no byte-order mark."""
        if self.verbatim or word.isascii():
            return self._lowered(word)
        word = unicodedata.normalize("NFC", word.replace(BYTE_ORDER_MARK, ""))
        return unicodedata.normalize("NFC", self._lowered(word))

    def spelling(self, word: str) -> str:
        """The form to give back to the user: in the model's case, but with accents as written."""
        normal = self.normalize(word)
        spelling = self._lowered(word.replace(BYTE_ORDER_MARK, ""))
        return spelling if unicodedata.normalize("NFC", spelling) == normal else normal

    def words(self, text: str) -> list[str]:
        """The normalised words of a short text, without sentence markers."""
        return [word for word in map(self.normalize, self.split(text)) if word not in NOT_WORDS]

    def _lowered(self, word: str) -> str:
        if not self.lowercase:
            return word
        if self.language:
            word = word.replace("I" + _DOT_ABOVE, "i").replace("I", DOTLESS_I)
        return word.lower() if self.dotted_i else word.lower().replace("i" + _DOT_ABOVE, "i")


DEFAULT_NORMALIZER = Normalizer()
