"""Where words begin and end, and the markers that may stand among them."""

import re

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
UNKNOWN_PATTERN = r"(?i)^([<\[({⟨]+[|_]?unk[|_]?[>\])}⟩]+|[<\[](unknown|oov)[>\]])$"
"""How toolkits spell the unknown word, for Python's `re` and Arrow alike."""

_BETWEEN_ASCII_SPACE = re.compile(f"[^{ASCII_SPACE}]+")


def white_space(verbatim: bool) -> str:
    return ASCII_SPACE if verbatim else WHITE_SPACE


def split_at_spaces(text: str, verbatim: bool) -> list[str]:
    """What stands between white space, as written."""
    return _BETWEEN_ASCII_SPACE.findall(text) if verbatim else text.split()
