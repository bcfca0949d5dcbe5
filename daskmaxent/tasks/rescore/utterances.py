"""What all formats of N-best list are read into, and the fields that they share."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.corpus.words import ASCII_SPACE
from daskmaxent.errors import InputError
from daskmaxent.text.normalizer import DEFAULT_NORMALIZER
from daskmaxent.util.array_types import Floats

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_LARGEST_SCORE = 1e100


class Utterance(NamedTuple):
    """One N-best list. Scores are natural logs, and higher is better."""

    document: str
    """Empty if the utterance stands alone."""
    name: str
    texts: list[str]
    acoustic: Floats
    graph: Floats
    """Kaldi's pronunciation and transition scores, which take the language model's weight."""

    @classmethod
    def of(cls, document: str, name: str, hypotheses: list[tuple[str, float]]) -> "Utterance":
        texts, scores = zip(*hypotheses, strict=True)
        return cls(document, name, list(texts), np.array(scores), np.zeros(len(texts)))


def identifier(text: str) -> str:
    return " ".join(DEFAULT_NORMALIZER.normalize(text).split())


def parse_number(text: str, place: str, what: str) -> float:
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    number = float(plain) if _NUMBER.fullmatch(plain) else math.inf
    if abs(number) > _LARGEST_SCORE:
        raise InputError(
            f"{place}: the {what} {text[:40]!r} is not a finite number. Write it like -1234.5, "
            "with a decimal point and no thousands separator."
        )
    return number


def keyed_lines(path: str, text: str) -> Iterator[tuple[str, str, str]]:
    """(place, key, the rest of the line) for a Kaldi text archive, whose keys are distinct."""
    seen: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if first := re.match(r"[\s\ufeff]*([^\s\ufeff]\S*)", line):
            place, key = f"{path}, line {number}", identifier(first[1])
            if seen.setdefault(key, number) != number:
                raise InputError(
                    f"{place}: {key[:60]!r} is also on line {seen[key]}. Each line must start "
                    "with an id of its own."
                )
            yield place, key, line[first.end() :].strip(ASCII_SPACE)
