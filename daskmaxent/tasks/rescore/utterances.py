"""The `Utterance` that every N-best format is read into, and the parsing that the readers share."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.corpus.words import ASCII_SPACE
from daskmaxent.errors import InputError
from daskmaxent.text.normalizer import DEFAULT_NORMALIZER
from daskmaxent.util.array_types import Floats

_KEY = re.compile(r"[\s\ufeff]*([^\s\ufeff]\S*)")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MAX_MAGNITUDE = 1e100


class Utterance(NamedTuple):
    """One N-best list. Scores are natural logs, and higher is better."""

    document: str
    """The document's id is empty if the utterance stands alone."""
    name: str
    hypotheses: list[str]
    acoustic: Floats
    graph: Floats
    """Kaldi's pronunciation and transition scores, which take the language model's weight."""

    @classmethod
    def of(cls, document: str, name: str, scored: list[tuple[str, float]]) -> "Utterance":
        """Make a list without graph scores, from pairs of hypothesis and acoustic score."""
        texts, scores = zip(*scored, strict=True)
        return cls(document, name, list(texts), np.array(scores), np.zeros(len(scores)))


def normalize_id(text: str) -> str:
    return " ".join(DEFAULT_NORMALIZER.normalize(text).split())


def numeric_order(name: str) -> tuple[int, str]:
    """Return a sort key that puts `archives.2` before `archives.10`."""
    return len(name), name


def parse_number(text: str, location: str, field_name: str) -> float:
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    number = float(plain) if _NUMBER.fullmatch(plain) else math.inf
    if abs(number) > _MAX_MAGNITUDE:
        raise InputError(
            f"{location}: the {field_name} {text[:40]!r} is not a finite number. Write it like "
            "-1234.5, with a decimal point and no thousands separator."
        )
    return number


def parse_archive(path: str, text: str) -> Iterator[tuple[str, str, str]]:
    """Yield (location, key, value) for each line of a Kaldi text archive. Keys must be distinct."""
    line_of_key: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        match = _KEY.match(line)
        if not match:
            continue
        location = f"{path}, line {number}"
        key = normalize_id(match[1])
        if key in line_of_key:
            raise InputError(
                f"{location}: {key[:60]!r} is also on line {line_of_key[key]}. Each line must "
                "start with an id of its own."
            )
        line_of_key[key] = number
        yield location, key, line[match.end() :].strip(ASCII_SPACE)
