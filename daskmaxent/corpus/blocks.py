"""Text on its way to the tokeniser, and how it is packed into blocks of even size."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from daskmaxent.corpus.words import BYTE_ORDER_MARK, NOT_WORDS, split_at_spaces
from daskmaxent.util.array_types import Floats, Longs

# A stretch of whole lines with one topic, which ends where the next begins.
SEGMENT = np.dtype(
    [
        ("offset", "<i8"),
        ("topic", "<i4"),  # an index into the block's topics, or -1
        ("starts_document", "?"),
        ("is_plain", "?"),  # whether a blank line in it ends a document
    ]
)


@dataclass(frozen=True, eq=False)
class TextBlock:
    """Whole lines of valid UTF-8, each ended by a line feed."""

    text: bytes
    segments: NDArray[np.void]
    topics: tuple[str, ...] = ()
    input_order: Longs | None = None  # each segment's place in the file, if they were regrouped
    rows: tuple[Longs, Longs] | None = None  # of a table's piece: their numbers and offsets
    weights: Floats | None = field(default=None, kw_only=True)  # each segment's, if not all are 1

    @classmethod
    def plain(cls, text: bytes, starts_document: bool) -> "TextBlock":
        return cls(text, np.array([(0, -1, starts_document, True)], SEGMENT))

    def digest(self) -> bytes:
        """A hash of the text, the document starts and the topics."""
        content = hashlib.sha256(repr((len(self.text), self.topics)).encode())
        content.update(self.text)
        content.update(self.segments.tobytes())
        return content.digest()


def pack_blocks(
    pieces: Iterable[TextBlock], block_bytes: int, verbatim: bool, starts_document: bool = True
) -> Iterator[TextBlock]:
    """Join and cut pieces of any size, and tell each block whether it starts a document."""
    return with_starts(_resized(pieces, max(block_bytes, 1)), verbatim, starts_document)


def with_starts(
    blocks: Iterable[TextBlock], verbatim: bool, starts_document: bool = True
) -> Iterator[TextBlock]:
    for block in blocks:
        block.segments["starts_document"][0] |= starts_document
        starts_document = ends_document(block, verbatim)
        yield block


def _resized(pieces: Iterable[TextBlock], block_bytes: int) -> Iterator[TextBlock]:
    waiting: list[TextBlock] = []
    size = 0
    for piece in pieces:
        if piece.input_order is not None:
            yield from [_joined(waiting), piece] if waiting else [piece]
            waiting, size = [], 0
            continue
        waiting.append(piece)
        size += len(piece.text)
        if size >= block_bytes:
            whole, start = _joined(waiting), 0
            while size - start >= block_bytes:
                end = whole.text.index(b"\n", start + block_bytes - 1) + 1
                yield _part(whole, start, end)
                start = end
            waiting = [_part(whole, start, size)] if start < size else []
            size -= start
    if waiting:
        yield _joined(waiting)


def _joined(pieces: Sequence[TextBlock]) -> TextBlock:
    segments = np.frombuffer(bytearray().join(p.segments.tobytes() for p in pieces), SEGMENT)
    counts = [len(piece.segments) for piece in pieces]
    segments["offset"] += np.repeat(np.cumsum([0, *(len(p.text) for p in pieces[:-1])]), counts)
    topics: dict[str, int] = {}
    for piece, end in zip(pieces, np.cumsum(counts), strict=True):
        if piece.topics:
            ids = np.array([*(topics.setdefault(label, len(topics)) for label in piece.topics), -1])
            segments["topic"][end - len(piece.segments) : end] = ids[piece.segments["topic"]]
    weights = None
    if any(piece.weights is not None for piece in pieces):
        each = (np.ones(len(p.segments)) if p.weights is None else p.weights for p in pieces)
        weights = np.concatenate(list(each))
    text = b"".join(piece.text for piece in pieces)
    return TextBlock(text, segments, tuple(topics), weights=weights)


def _part(block: TextBlock, start: int, end: int) -> TextBlock:
    offsets = block.segments["offset"]
    first, last = np.searchsorted(offsets, [start, end - 1], side="right")
    segments = block.segments[first - 1 : last].copy()
    segments["starts_document"][0] &= segments["offset"][0] == start
    segments["offset"] = np.maximum(segments["offset"] - start, 0)
    topics, segments["topic"] = used_topics(block.topics, segments["topic"])
    weights = None if block.weights is None else block.weights[first - 1 : last]
    return TextBlock(block.text[start:end], segments, tuple(topics), weights=weights)


def used_topics(topics: Sequence[str], ids: NDArray) -> tuple[list[str], NDArray[np.int32]]:
    """Only the labels that `ids` use, and the ids renumbered for them. -1 stays."""
    used = np.flatnonzero(np.bincount(ids + 1)[1:])
    renumbered = np.full(len(topics) + 1, -1, np.int32)
    renumbered[used] = np.arange(len(used))
    return [topics[index] for index in used.tolist()], renumbered[ids]


def ends_document(block: TextBlock, verbatim: bool) -> bool:
    """Whether a document break follows the block's last word."""
    text, segments = block.text, block.segments
    end = len(text)
    while end:
        # The line of the last byte that is not ASCII white space; it may still have no word.
        last = _last_visible_byte(text, end)
        if last < 0:
            end = 0
            break
        start = text.rfind(b"\n", 0, last) + 1
        if _has_word(text[start : last + 1], verbatim):
            end = text.index(b"\n", last) + 1
            break
        end = start
    is_after = segments["offset"] >= end
    has_blank_line = end < len(text) and segments["is_plain"][-1]
    return bool(has_blank_line or segments["starts_document"][is_after].any())


def _last_visible_byte(text: bytes, end: int) -> int:
    while end:
        start = max(0, end - 256)
        if visible := len(text[start:end].rstrip()):
            return start + visible - 1
        end = start
    return -1


def _has_word(line: bytes, verbatim: bool) -> bool:
    # The first two words nearly always settle it, and a line can be very long.
    parts = (part.decode() for part in line.split(maxsplit=2))
    texts = (part if verbatim else part.replace(BYTE_ORDER_MARK, "") for part in parts)
    return any(word not in NOT_WORDS for text in texts for word in split_at_spaces(text, verbatim))
