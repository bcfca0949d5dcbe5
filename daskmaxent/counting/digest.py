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
"""CRC-32's. As in a CRC, the highest bit is the constant term."""


def _multiply(a: int, b: int) -> int:
    """Multiply two polynomials over GF(2), modulo `_POLYNOMIAL`."""
    product = 0
    for bit in reversed(range(32)):
        if a >> bit & 1:
            product ^= b
        b = (b >> 1) ^ _POLYNOMIAL if b & 1 else b >> 1
    return product


def _shift(crc: int, size: int) -> int:
    """Return crc · x^(8 · size), which is what it adds to a CRC that has `size` more bytes."""
    power = 1 << 23  # This is x^8.
    while crc and size:
        if size & 1:
            crc = _multiply(crc, power)
        power = _multiply(power, power)
        size >>= 1
    return crc


class Crc(NamedTuple):
    value: int = 0
    size: int = 0

    def extended(self, data: bytes) -> "Crc":
        return Crc(zlib.crc32(data, self.value), self.size + len(data))

    def followed_by(self, other: "Crc") -> "Crc":
        return Crc(_shift(self.value, other.size) ^ other.value, self.size + other.size)

    def with_first_bit_flipped(self) -> "Crc":
        change = _shift(zlib.crc32(b"\1") ^ zlib.crc32(b"\0"), self.size - 1)
        return Crc(self.value ^ change, self.size)


class Digest(NamedTuple):
    text: Crc = Crc()
    marks: Crc = Crc()
    """It covers a number for each sentence: a hash of its label and its weight, and in the lowest
    bit whether it starts a document."""

    def extended(self, text: TextBlock, block: TokenBlock) -> "Digest":
        labels = np.array([*(zlib.crc32(topic.encode()) << 1 for topic in block.topics), 0])
        marks = (labels[block.sentence_topics] | block.starts_document).astype("<i8")
        if block.weights is not None:  # A weight of 1 changes nothing.
            marks ^= (block.weights.view(np.int64) ^ np.ones(1).view(np.int64)) << 1
        return Digest(self.text.extended(text.text), self.marks.extended(marks.tobytes()))

    def followed_by(self, other: "Digest", adds_start: bool) -> "Digest":
        """`adds_start` says that the other text starts a document, though its marks do not."""
        marks = other.marks.with_first_bit_flipped() if adds_start else other.marks
        return Digest(self.text.followed_by(other.text), self.marks.followed_by(marks))

    def __str__(self) -> str:
        return "-".join(f"{crc.size:x}-{crc.value:08x}" for crc in self)


def legacy_digest(blocks: Iterable[TextBlock]) -> str:
    """Return the digest that older prepared corpora have. It depends on where the blocks end."""
    return hashlib.sha256(b"".join(block.digest() for block in blocks)).hexdigest()
