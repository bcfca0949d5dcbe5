"""A block of text to word ids, by the rules of `rules`.

The text is cut only where words begin, so each piece is a word with the white space after it, and
Arrow hashes the pieces where they lie. All else is learnt once for each distinct piece: its word,
and whether it ends a line.

A run of text as ids, which is what the kinds of feature read.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import TextBlock, used_topics
from daskmaxent.corpus.words import END_MARKERS, NOT_WORDS, START_MARKERS, WHITE_SPACE, white_space
from daskmaxent.storage.arrow import bytes_to_strings, from_numpy, from_strings, to_numpy
from daskmaxent.text.normalizer import DOTLESS_I, Normalizer
from daskmaxent.text.vocabulary import (
    END,
    MARKERS,
    UNKNOWN,
    Symbols,
    isin,
    symbol_array,
)
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs

_WIDE_SPACES = [space.encode() for space in WHITE_SPACE if not space.isascii()]


class TokenBlock(NamedTuple):
    words: pa.Array  # distinct, each used; no sentence marker, except in n-grams
    tokens: Ints  # indices into `words`
    lengths: Ints  # words in each sentence, at least one
    starts_document: Bools  # for each sentence
    topics: list[str]
    sentence_topics: Ints  # indices into `topics`, or -1
    input_order: Longs | None  # if regrouped, its argsort restores the file's order of sentences
    respelled: Counter[tuple[str, str]] | None = None  # (word, another spelling): its tokens
    offsets: Longs | None = None  # for each sentence, a byte of its line in the text
    weights: Floats | None = None  # for each sentence, if not all are 1


def tokenize(block: TextBlock, rules: Normalizer, are_ngrams: bool = False) -> TokenBlock:
    """In n-grams, the markers stay as words."""
    offsets = _piece_offsets(block.text, rules.verbatim)
    encoded = bytes_to_strings(block.text, offsets).dictionary_encode()
    pieces = to_numpy(encoded.indices)
    written = pc.utf8_rtrim(encoded.dictionary, white_space(rules.verbatim))
    spellings, respelled = _normalized(written, pieces, rules)
    if are_ngrams:
        spellings = _with_usual_markers(spellings, rules.verbatim)
    words, word_of_piece = _distinct_words(spellings, [""] if are_ngrams else list(NOT_WORDS))
    tokens = word_of_piece.take(pieces)
    dropped = np.flatnonzero(tokens < 0)

    line_feeds = to_numpy(pc.count_substring(encoded.dictionary, "\n"))
    last_pieces = np.flatnonzero((line_feeds > 0).take(pieces))
    ends = last_pieces + 1 - np.searchsorted(dropped, last_pieces, side="right")
    has_words = np.diff(ends, prepend=0) > 0
    segments = np.searchsorted(block.segments["offset"], offsets[last_pieces], side="right") - 1
    precedes_blank = (line_feeds[pieces[last_pieces]] > 1) | ~has_words
    documents = _document_numbers(block, segments, precedes_blank)
    lines, ends = np.flatnonzero(has_words), ends[has_words]

    if len(dropped):
        tokens = np.delete(tokens, dropped)
        line_ends, ends = ends, np.union1d(ends, _marked_ends(spellings, pieces, dropped))
        lines = lines[np.searchsorted(line_ends, ends)]
    segments = segments[lines]
    topics, sentence_topics = used_topics(block.topics, block.segments["topic"][segments])
    input_order = None
    if block.input_order is not None:
        input_order = np.argsort(np.argsort(block.input_order[segments], kind="stable"))
    lengths, starts = np.diff(ends, prepend=0), np.diff(documents[lines], prepend=0) > 0
    sentences = lengths.astype(np.int32), starts, topics, sentence_topics
    weights = None if block.weights is None else block.weights[segments]
    places = offsets[last_pieces[lines]]
    return TokenBlock(words, tokens, *sentences, input_order, respelled, places, weights)


def _with_usual_markers(spellings: pa.Array, verbatim: bool) -> pa.Array:
    """Google writes them in capitals."""
    capitals = [marker.upper() for marker in MARKERS[: UNKNOWN + (not verbatim)]]
    is_marker = pc.is_in(spellings, from_strings(capitals))
    return pc.if_else(is_marker, pc.ascii_lower(spellings), spellings)


def _piece_offsets(text: bytes, verbatim: bool) -> Longs:
    data = np.frombuffer(text, np.uint8)
    is_space = data <= ord(" ")
    controls = np.flatnonzero(data < (ord(" ") if verbatim else 0x1C))
    is_space[controls] = (data[controls] >= ord("\t")) & (data[controls] <= ord("\r"))
    if not (verbatim or text.isascii()):
        _mark_wide_spaces(data, is_space)
    is_cut = np.ones(len(data) + 1, np.bool_)
    np.greater(is_space[:-1], is_space[1:], out=is_cut[1:-1])
    return np.flatnonzero(is_cut)


def _mark_wide_spaces(data: np.ndarray, is_space: Bools) -> None:
    for lead, size in {(space[0], len(space)) for space in _WIDE_SPACES}:
        starts = np.flatnonzero(data == lead)
        codes = np.zeros(len(starts), np.int32)
        for index in range(size):
            codes = codes << 8 | data[starts + index]
        starts = starts[np.isin(codes, [int.from_bytes(space) for space in _WIDE_SPACES])]
        for index in range(size):
            is_space[starts + index] = True


def _normalized(
    written: pa.Array, pieces: Ints, rules: Normalizer
) -> tuple[pa.Array, Counter[tuple[str, str]]]:
    """`Normalizer.normalize` for an array, and how often it changed each spelling.

    Python does what is not ASCII: Arrow's case rules differ.
    """
    respelled: Counter[tuple[str, str]] = Counter()
    if rules.verbatim:
        return written, respelled
    is_wide = pc.invert(pc.string_is_ascii(written))
    wide = written.filter(is_wide).to_pylist()
    words = pc.replace_substring(written, "I", DOTLESS_I) if rules.language else written
    words = pc.ascii_lower(words) if rules.lowercase else words
    if not wide:
        return words, respelled
    normal = list(map(rules.normalize, wide))
    if normal != wide:
        counts = np.bincount(pieces)[to_numpy(is_wide)].tolist()
        for word, each, count in zip(normal, wide, counts, strict=True):
            if each != word and (spelling := rules.spelling(each)) != word:
                respelled[word, spelling] += count
    return pc.replace_with_mask(words, is_wide, from_strings(normal)), respelled


def _distinct_words(spellings: pa.Array, no_words: list[str]) -> tuple[pa.Array, Ints]:
    """The words, and each spelling's index among them: -1 for a marker."""
    kept = np.flatnonzero(~isin(spellings, no_words))
    encoded = spellings.take(from_numpy(kept)).dictionary_encode()
    ids = np.full(len(spellings), -1, np.int32)
    ids[kept] = to_numpy(encoded.indices)
    return encoded.dictionary.cast(pa.string()), ids


def _document_numbers(block: TextBlock, segments: Longs, precedes_blank: Bools) -> Longs:
    """For each line, a number that grows at every document break. Before the first it is 0."""
    breaks = precedes_blank & block.segments["is_plain"][segments]
    return np.cumsum(block.segments["starts_document"])[segments] + np.cumsum(breaks) - breaks


def _marked_ends(spellings: pa.Array, pieces: Ints, dropped: Longs) -> Longs:
    """How many words precede each `</s> <s>`, which ends a sentence even inside a line."""
    markers = pieces[dropped]
    is_pair = (
        isin(spellings, END_MARKERS)[markers[:-1]]
        & isin(spellings, START_MARKERS)[markers[1:]]
        & (np.diff(dropped) == 1)
    )
    ends = dropped[:-1][is_pair] - np.flatnonzero(is_pair)
    return ends[ends > 0]


class Tokens(NamedTuple):
    """Consecutive tokens as one model's ids, with `</s>` after each sentence."""

    words: Ints
    starts_document: Bools
    written: Symbols
    """The words as text, whether the vocabulary has them or not."""
    written_index: Ints
    """Each token's index in `written`."""
    respelled: Iterable[tuple[str, str]] = ()
    """(normal form, as written) for the words where the two differ. Another model may need them."""
    topics: Sequence[str] = ()
    """The topic labels that scoring is given."""
    topic_index: Ints | None = None
    """Each token's index in `topics`, or -1 if it has no label. None if no topics are given."""

    @classmethod
    def of(cls, block: TokenBlock, ids: Ints, with_topics: bool = False) -> "Tokens":
        """Number a block's tokens, given the id of each of its distinct words."""
        sentence_ends = np.cumsum(block.lengths + 1)
        sentence_starts = sentence_ends - block.lengths - 1
        starts_document = np.zeros(sentence_ends[-1], np.bool_)
        starts_document[sentence_starts[block.starts_document]] = True

        is_word = np.ones(sentence_ends[-1], np.bool_)
        is_word[sentence_ends - 1] = False
        written = pa.concat_arrays([block.words, symbol_array([MARKERS[END]])])
        written_index = np.full(len(is_word), len(block.words), np.int32)
        written_index[is_word] = block.tokens

        words = np.append(ids, np.int32(END)).take(written_index)
        tokens = cls(words, starts_document, written, written_index, block.respelled or ())
        if not with_topics:
            return tokens
        topic_index = np.repeat(block.sentence_topics, block.lengths + 1)
        return tokens._replace(topics=block.topics, topic_index=topic_index)

    @classmethod
    def of_words(cls, words: Symbols, ids: Ints) -> "Tokens":
        """One token for each word, with no document starting among them."""
        return cls(ids, np.zeros(len(ids), np.bool_), words, np.arange(len(ids), dtype=np.int32))

    def part(self, span: slice) -> "Tokens":
        return self._replace(
            words=self.words[span],
            starts_document=self.starts_document[span],
            written_index=self.written_index[span],
            topic_index=None if self.topic_index is None else self.topic_index[span],
        )
