"""N-best lists as Moses and Marian write them: `ID ||| WORDS ||| FEATURES ||| TOTAL`."""

import re

from daskmaxent.corpus.words import ASCII_SPACE
from daskmaxent.errors import InputError
from daskmaxent.tasks.rescore.utterances import Utterance, normalize_id, parse_number

_FIRST_LINE = re.compile(rb"[^0-9A-Za-z]*[^\s,;|]+ *\|\|\| ")
_SEPARATOR = re.compile(r" ?\|\|\|")
_SOURCE_SPAN = re.compile(r" \|[0-9]+-[0-9]+\|(?= |$)")


def looks_like_nbest(head: bytes) -> bool:
    return bool(_FIRST_LINE.match(head.replace(b"\0", b"")))  # In UTF-16, ASCII has NULs.


def parse_lists(lines: list[str], file_name: str) -> list[Utterance]:
    """The decoder's total takes the place of the acoustic score."""
    lists: dict[str, list[tuple[str, float]]] = {}
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        location = f"{file_name}, line {number}"
        fields = _SEPARATOR.split(line)[:4]  # Alignments may follow the total.
        name = normalize_id(fields[0])
        if len(fields) < 3 or not name:
            raise InputError(f"{location}: expected `ID ||| WORDS ||| FEATURES ||| TOTAL`.")
        text = _SOURCE_SPAN.sub("", fields[1]).strip(ASCII_SPACE)
        total = parse_number(fields[-1], location, "total score")
        lists.setdefault(name, []).append((text, total))
    return [Utterance.of("", name, scored) for name, scored in lists.items()]


def references_by_line(text: str, utterances: list[Utterance]) -> list[tuple[str, str]]:
    """Return (utterance id, reference) for lines without ids, or nothing if they have ids.

    List N goes with line N, counting from 0. If no list is named 0, and there are as many lines
    as lists, they are paired in order.
    """
    names = [utterance.name for utterance in utterances]
    lines = text.split("\n")[:-1]
    first_words = {normalize_id(word) for line in lines for word in line.split()[:1]}
    if first_words.issuperset(names):
        return []
    if len(names) == len(lines) and "0" not in names:
        return list(zip(names, lines, strict=True))
    return [(str(number), line) for number, line in enumerate(lines)]
