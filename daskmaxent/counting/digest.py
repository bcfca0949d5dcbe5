"""A digest of a corpus that does not depend on how it was cut into parts and blocks.

It is made of CRCs, since those of two parts give that of the whole.
"""

import hashlib
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.text.tokenizer import TokenBlock

_POLYNOMIAL = 0xEDB88320
_ONE_BYTE_ON = 1 << 23
"""x to the eighth power. The highest bit is the constant term."""


def _product(a: int, b: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return product


def _moved_on(crc: int, size: int) -> int:
    power = _ONE_BYTE_ON
    while crc and size:
        crc = _product(crc, power) if size & 1 else crc
        power, size = _product(power, power), size >> 1
    return crc


class Crc(NamedTuple):
    value: int = 0
    size: int = 0

    def extended(self, data: bytes) -> "Crc":
        return Crc(zlib.crc32(data, self.value), self.size + len(data))

    def followed_by(self, other: "Crc") -> "Crc":
        return Crc(_moved_on(self.value, other.size) ^ other.value, self.size + other.size)

    def with_first_bit_flipped(self) -> "Crc":
        change = _moved_on(zlib.crc32(b"\1") ^ zlib.crc32(b"\0"), self.size - 1)
        return Crc(self.value ^ change, self.size)


class Digest(NamedTuple):
    text: Crc = Crc()
    marks: Crc = Crc()
    """Of a number for each sentence: a hash of its label and its weight, and in the lowest bit
    whether it starts a document."""

    def extended(self, text: TextBlock, block: TokenBlock) -> "Digest":
        labels = np.array([*(zlib.crc32(each.encode()) << 1 for each in block.topics), 0])
        marks = (labels[block.sentence_topics] | block.starts_document).astype("<i8")
        if block.weights is not None:
            marks ^= (block.weights.view(np.int64) ^ np.ones(1).view(np.int64)) << 1
        return Digest(self.text.extended(text.text), self.marks.extended(marks.tobytes()))

    def followed_by(self, other: "Digest", adds_start: bool) -> "Digest":
        """`adds_start` if the other's first sentence starts a document, and it did not know."""
        marks = other.marks.with_first_bit_flipped() if adds_start else other.marks
        return Digest(self.text.followed_by(other.text), self.marks.followed_by(marks))

    def __str__(self) -> str:
        return "-".join(f"{crc.size:x}-{crc.value:08x}" for crc in self)


def is_by_blocks(digest: str) -> bool:
    return "-" not in digest


def digest_by_blocks(blocks: Iterable[TextBlock]) -> str:
    """What earlier releases stored."""
    return hashlib.sha256(b"".join(block.digest() for block in blocks)).hexdigest()
