"""Which spellings are one word. `tokenizer.py` applies the same rules to whole blocks."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from daskmaxent.corpus.words import BYTE_ORDER_MARK, NOT_WORDS, split_at_spaces
from daskmaxent.text.subwords.base import SPACE_TOKEN, Characters, LibraryTokenizer, Tokenizer

_SETTINGS = ("lowercase", "language", "verbatim", "dotted_i")
_CUTTING_BYTES_PER_BYTE = 150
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
    tokenizer: Tokenizer | None = None
    """If set, the model's tokens are not the words but what this cuts the text into."""

    @classmethod
    def from_json(
        cls, stored: Mapping[str, Any], tokenizer: Tokenizer | None = None
    ) -> "Normalizer":
        settings = {name: stored[name] for name in _SETTINGS if name in stored}
        settings.setdefault("dotted_i", stored.get("lowercase", False))
        return cls(**settings, tokenizer=tokenizer)

    def to_json(self) -> dict[str, Any]:
        """A tokeniser is only named here. Any file of it is stored as a table."""
        identity = None if self.tokenizer is None else self.tokenizer.identity
        return {name: getattr(self, name) for name in _SETTINGS} | {"tokenizer": identity}

    @property
    def for_symbols(self) -> "Normalizer":
        """The normalizer for a text that is cut into the model's tokens already."""
        return self if self.tokenizer is None else VERBATIM_NORMALIZER

    @property
    def tokens_per_word(self) -> int:
        """About how many there are. Blocks of text are so many times smaller."""
        return 1 if self.tokenizer is None else self.tokenizer.tokens_per_word

    def cutting_bytes(self, text_bytes: float) -> float:
        """Return the memory that any tokeniser adds for one very long line."""
        return 0 if self.tokenizer is None else _CUTTING_BYTES_PER_BYTE * text_bytes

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

    def symbol(self, token: str) -> str:
        """Return the form that one of the model's tokens has in its vocabulary."""
        if isinstance(self.tokenizer, LibraryTokenizer):
            return self.tokenizer.symbol(token)
        token = self.normalize(token)
        return token if self.tokenizer is None else self.tokenizer.symbol(token)

    def symbols(self, text: str, is_finished: bool = True) -> list[str]:
        """Return a sentence's tokens as the vocabulary has them, without sentence markers.

        In a sentence that is not finished, a space after the last word is a character too.
        """
        if self.tokenizer is None:
            return self.words(text)
        symbols = split_at_spaces(self.tokenizer.cut(self.for_tokenizer(text)), verbatim=True)
        is_open = not is_finished and isinstance(self.tokenizer, Characters)
        if is_open and symbols and not self.split(text[-1]):
            symbols.append(SPACE_TOKEN)
        return symbols

    def for_tokenizer(self, text: str) -> str:
        """A library has its own normalizer, so only the case of its text is changed."""
        if isinstance(self.tokenizer, LibraryTokenizer):
            return self._fold_case(text)
        return self.normalize(text)

    def _fold_case(self, word: str) -> str:
        if not self.lowercase:
            return word
        if self.language:
            word = word.replace("I" + _DOT_ABOVE, "i").replace("I", DOTLESS_I)
        return word.lower() if self.dotted_i else word.lower().replace("i" + _DOT_ABOVE, "i")


DEFAULT_NORMALIZER = Normalizer()
VERBATIM_NORMALIZER = Normalizer(verbatim=True)
