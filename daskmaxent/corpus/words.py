"""What a word is: the rules in plain Python. `tokens` applies the same rules to whole blocks."""

import re
import unicodedata
from dataclasses import dataclass, fields
from typing import Any

# Unicode's White_Space, and U+001C to U+001F, at which `str.split` and so other tools split too.
WHITE_SPACE = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007"
    "\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000"
)
ASCII_SPACE = "\t\n\v\f\r "
BYTE_ORDER_MARK = "\ufeff"
START_MARKERS = ("<s>", "<S>")
END_MARKERS = ("</s>", "</S>")
NOT_WORDS = frozenset(("", *START_MARKERS, *END_MARKERS))
UNKNOWN_SPELLINGS = r"(?i)^([<\[({⟨]+[|_]?unk[|_]?[>\])}⟩]+|[<\[](unknown|oov)[>\]])$"
"""How toolkits spell the unknown word, for Python's `re` and Arrow alike."""

_BETWEEN_ASCII_SPACE = re.compile(f"[^{ASCII_SPACE}]+")
_DOT_ABOVE = "\u0307"
DOTLESS_I = "\N{LATIN SMALL LETTER DOTLESS I}"


@dataclass(frozen=True)
class WordRules:
    """How text is cut into words, and which spellings are one word. A model keeps its own."""

    lowercase: bool = False
    language: str | None = None
    """Turkish or Azerbaijani, in which a capital I has no dot."""
    verbatim: bool = False
    dotted_i: bool = False
    """Format version 1 lower-cased U+0130 to an i with a second dot."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "WordRules":
        stored = {"dotted_i": stored["lowercase"]} | stored
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})

    @property
    def white_space(self) -> str:
        return ASCII_SPACE if self.verbatim else WHITE_SPACE

    def split(self, text: str) -> list[str]:
        """What stands between white space, as written."""
        return _BETWEEN_ASCII_SPACE.findall(text) if self.verbatim else text.split()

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


AS_WRITTEN = WordRules()
