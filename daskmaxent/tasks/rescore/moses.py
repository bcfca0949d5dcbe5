"""N-best lists as Moses and Marian write them: `ID ||| WORDS ||| FEATURES ||| TOTAL`."""

import re

from daskmaxent.corpus.words import ASCII_SPACE
from daskmaxent.errors import InputError
from daskmaxent.tasks.rescore.utterances import Utterance, identifier, parse_number

_FIRST_LINE = re.compile(rb"[^0-9A-Za-z]*[^\s,;|]+ *\|\|\| ")
_SEPARATOR = re.compile(r" ?\|\|\|")
_SOURCE_SPAN = re.compile(r" \|[0-9]+-[0-9]+\|(?= |$)")


def starts_a_list(head: bytes) -> bool:
    return bool(_FIRST_LINE.match(head.replace(b"\0", b"")))  # UTF-16 has NULs between.


def parse_lists(lines: list[str], name: str) -> list[Utterance]:
    """The decoder's total takes the place of the acoustic score."""
    lists: dict[str, list[tuple[str, float]]] = {}
    for number, line in enumerate(lines, 1):
        place, fields = f"{name}, line {number}", _SEPARATOR.split(line)
        if not line.strip():
            continue
        if len(fields) < 3 or not identifier(fields[0]):
            raise InputError(f"{place}: expected `ID ||| WORDS ||| FEATURES ||| TOTAL`.")
        text = _SOURCE_SPAN.sub("", fields[1]).strip(ASCII_SPACE)
        total = parse_number(fields[:4][-1], place, "total score")
        lists.setdefault(identifier(fields[0]), []).append((text, total))
    return [Utterance.of("", key, hypotheses) for key, hypotheses in lists.items()]


def references_by_line(text: str, utterances: list[Utterance]) -> list[tuple[str, str]]:
    """(id, text) for references without ids, where list N goes with line N, from 0."""
    names, lines = [utterance.name for utterance in utterances], text.split("\n")[:-1]
    firsts = {identifier(field) for line in lines for field in line.split()[:1]}
    if firsts.issuperset(names):
        return []
    keys = names if len(names) == len(lines) and "0" not in names else map(str, range(len(lines)))
    return list(zip(keys, lines, strict=True))
