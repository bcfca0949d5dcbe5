"""Where words begin and end, and the markers and utterance ids that may stand among them.

`white_space` defines what separates words. *Verbatim* text is cut at ASCII spaces only, and is not
normalised. Three splitters follow it, each the fastest for its input: `split_at_spaces` for a
string, `text/tokenizer.py` for a block, and `formats/compiled/word_hash.py` for one sentence.
"""

import re

WHITE_SPACE = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007"
    "\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000"
)
"""Unicode's White_Space and U+001C to U+001F: exactly what `str.split` and `re` take for spaces."""
ASCII_SPACE = "\t\n\v\f\r "
"""What `bytes.split`, and `re` with its ASCII flag, take for spaces."""
BYTE_ORDER_MARK = "\ufeff"
START_MARKERS = ("<s>", "<S>")
END_MARKERS = ("</s>", "</S>")
NOT_WORDS = frozenset(("", *START_MARKERS, *END_MARKERS))
UNKNOWN_PATTERN = r"(?i)^([<\[({⟨]+[|_]?unk[|_]?[>\])}⟩]+|[<\[](unknown|oov)[>\]])$"
"""How toolkits spell the unknown word. Python's `re` and Arrow both read this pattern."""

_VERBATIM_WORD = re.compile(f"[^{ASCII_SPACE}]+")
_PADDING = r"[^\S\n]*"


def white_space(verbatim: bool) -> str:
    return ASCII_SPACE if verbatim else WHITE_SPACE


def split_at_spaces(text: str, verbatim: bool) -> list[str]:
    return _VERBATIM_WORD.findall(text) if verbatim else text.split()


def strip_utterance_ids(lines: bytes, verbatim: bool) -> bytes:
    """Remove each line's first word. A line with no other goes too, lest it end the document.

    The space after it stays, so a byte-level tokeniser has that in the line's first token.
    """
    pattern = _line_pattern(rf"\S+(?:{_PADDING}\n)?", verbatim)
    return pattern.sub("", lines.decode()).encode()


def split_utterance_ids(lines: bytes, verbatim: bool) -> list[tuple[str, str]]:
    """Return each line's first word and the text after it. Either may be empty."""
    return _line_pattern(rf"(\S*){_PADDING}(.*)\n", verbatim).findall(lines.decode())


def _line_pattern(pattern: str, verbatim: bool) -> re.Pattern[str]:
    return re.compile(f"^{_PADDING}{pattern}", re.MULTILINE | (re.ASCII if verbatim else 0))
