"""Text on its way to the tokeniser, and how it is packed into blocks of even size.

Readers yield *pieces*, which are `TextBlock`s of any size. A *segment* is a run of whole lines with
one topic and one weight. It ends where the next begins.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from daskmaxent.corpus.words import BYTE_ORDER_MARK, NOT_WORDS, split_at_spaces
from daskmaxent.util.array_types import Floats, Ints, Longs

SEGMENT = np.dtype(
    [
        ("offset", "<i8"),
        ("topic", "<i4"),  # This is an index into the block's topics, or -1.
        ("starts_document", "?"),
        ("is_plain", "?"),  # In plain text a blank line ends a document.
    ]
)


@dataclass(frozen=True, eq=False)
class TextBlock:
    """Whole lines of valid UTF-8, each ended by a line feed."""

    text: bytes
    segments: NDArray[np.void]
    topics: tuple[str, ...] = ()
    input_order: Longs | None = None
    """Each segment's position in the file, if a table's rows were regrouped by document."""
    rows: tuple[Longs, Longs] | None = None
    """In a piece of a table, each row's number and its offset in the text."""
    weights: Floats | None = field(default=None, kw_only=True)
    """Each segment's weight. None means that all are 1."""

    @classmethod
    def plain(cls, text: bytes, starts_document: bool) -> "TextBlock":
        return cls(text, np.array([(0, -1, starts_document, True)], SEGMENT))

    def digest(self) -> bytes:
        """Hash the text, the document starts and the topics."""
        content = hashlib.sha256(repr((len(self.text), self.topics)).encode())
        content.update(self.text)
        content.update(self.segments.tobytes())
        return content.digest()


def pack_blocks(
    pieces: Iterable[TextBlock], block_bytes: int, verbatim: bool, starts_document: bool = True
) -> Iterator[TextBlock]:
    """Join and cut pieces into blocks, and tell each block whether it starts a document."""
    return mark_document_starts(_resize(pieces, max(block_bytes, 1)), verbatim, starts_document)


def mark_document_starts(
    blocks: Iterable[TextBlock], verbatim: bool, starts_document: bool = True
) -> Iterator[TextBlock]:
    """Carry a document break at the end of a block over to the start of the next."""
    for block in blocks:
        block.segments["starts_document"][0] |= starts_document
        starts_document = ends_document(block, verbatim)
        yield block


def _resize(pieces: Iterable[TextBlock], block_bytes: int) -> Iterator[TextBlock]:
    waiting: list[TextBlock] = []
    size = 0
    for piece in pieces:
        if piece.input_order is not None:  # It stays whole, so that its order can be restored.
            yield from [_join(waiting), piece] if waiting else [piece]
            waiting = []
            size = 0
            continue
        waiting.append(piece)
        size += len(piece.text)
        if size >= block_bytes:
            joined = _join(waiting)
            start = 0
            while size - start >= block_bytes:
                end = joined.text.index(b"\n", start + block_bytes - 1) + 1
                yield _slice(joined, start, end)
                start = end
            waiting = [_slice(joined, start, size)] if start < size else []
            size -= start
    if waiting:
        yield _join(waiting)


def _join(pieces: Sequence[TextBlock]) -> TextBlock:
    segments = np.frombuffer(bytearray().join(p.segments.tobytes() for p in pieces), SEGMENT)
    segment_counts = [len(piece.segments) for piece in pieces]
    piece_offsets = np.cumsum([0, *(len(piece.text) for piece in pieces[:-1])])
    segments["offset"] += np.repeat(piece_offsets, segment_counts)
    topics: dict[str, int] = {}
    for piece, end in zip(pieces, np.cumsum(segment_counts), strict=True):
        if piece.topics:
            ids = [topics.setdefault(label, len(topics)) for label in piece.topics]
            renumbered = np.array([*ids, -1])[piece.segments["topic"]]
            segments["topic"][end - len(renumbered) : end] = renumbered
    weights = None
    if any(piece.weights is not None for piece in pieces):
        weights = np.concatenate(
            [np.ones(len(p.segments)) if p.weights is None else p.weights for p in pieces]
        )
    text = b"".join(piece.text for piece in pieces)
    return TextBlock(text, segments, tuple(topics), weights=weights)


def _slice(block: TextBlock, start: int, end: int) -> TextBlock:
    first, last = np.searchsorted(block.segments["offset"], [start, end - 1], side="right") - 1
    segments = block.segments[first : last + 1].copy()
    segments["starts_document"][0] &= segments["offset"][0] == start
    segments["offset"] = np.maximum(segments["offset"] - start, 0)
    topics, segments["topic"] = drop_unused_topics(block.topics, segments["topic"])
    weights = None if block.weights is None else block.weights[first : last + 1]
    return TextBlock(block.text[start:end], segments, tuple(topics), weights=weights)


def drop_unused_topics(topics: Sequence[str], ids: NDArray) -> tuple[list[str], Ints]:
    """Return the labels that `ids` use, and the ids renumbered for them. An id of -1 stays."""
    used = np.flatnonzero(np.bincount(ids + 1)[1:])
    renumbered = np.full(len(topics) + 1, -1, np.int32)
    renumbered[used] = np.arange(len(used))
    return [topics[index] for index in used.tolist()], renumbered[ids]


def ends_document(block: TextBlock, verbatim: bool) -> bool:
    """Return whether a document break follows the block's last word."""
    end = _end_of_last_sentence(block.text, verbatim)
    has_blank_line = end < len(block.text) and block.segments["is_plain"][-1]
    is_after = block.segments["offset"] >= end
    return bool(has_blank_line or block.segments["starts_document"][is_after].any())


def _end_of_last_sentence(text: bytes, verbatim: bool) -> int:
    """Return the offset after the last line that has a word, or 0 if none has."""
    end = len(text)
    while (last := _last_visible_byte(text, end)) >= 0:
        start = text.rfind(b"\n", 0, last) + 1
        if _has_word(text[start : last + 1], verbatim):
            return text.index(b"\n", last) + 1
        end = start
    return 0


def _last_visible_byte(text: bytes, end: int) -> int:
    """Return the offset of the last byte before `end` that is no ASCII space, or -1."""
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
