"""What a word is: the rules in plain Python. `tokens` applies the same rules to whole blocks."""

import unicodedata

# Unicode's White_Space, and U+001C to U+001F, at which `str.split` and so other tools split too.
WHITE_SPACE = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007"
    "\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000"
)
BYTE_ORDER_MARK = "\ufeff"
START_MARKERS = ("<s>", "<S>")
END_MARKERS = ("</s>", "</S>")
NOT_WORDS = frozenset(("", *START_MARKERS, *END_MARKERS))


def normalize_word(word: str, lowercase: bool) -> str:
    """The spelling under which a word is counted: composed accents, no byte-order mark."""
    if word.isascii():
        return word.lower() if lowercase else word
    word = unicodedata.normalize("NFC", word.replace(BYTE_ORDER_MARK, ""))
    return unicodedata.normalize("NFC", word.lower()) if lowercase else word


def split_words(text: str, lowercase: bool) -> list[str]:
    """The normalised words of a short text, without sentence markers."""
    if text.isascii():
        words = (text.lower() if lowercase else text).split()
    else:
        words = [normalize_word(word, lowercase) for word in text.split()]
    return [word for word in words if word not in NOT_WORDS]
