"""Tokenising: a block of text becomes a `TokenBlock`, which a model's word ids turn into `Tokens`.

The text is cut only where words begin. Each *field* is thus a word or a marker with the white space
after it, and Arrow hashes the fields where they lie. All else is worked out once for each distinct
field: its word, and whether it ends a line.

For a model of characters or subwords, each line is first rewritten with its tokens as its words.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import TextBlock, drop_unused_topics
from daskmaxent.corpus.words import ASCII_SPACE, END_MARKERS, NOT_WORDS, START_MARKERS, white_space
from daskmaxent.storage.arrow import bytes_to_strings, from_strings, take_strings, to_numpy
from daskmaxent.text.normalizer import DOTLESS_I, Normalizer, SpellingCounts
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN, Symbols, isin, symbol_array
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs

_IS_SPACE_CONTROL = {
    verbatim: np.array([chr(code) in white_space(verbatim) for code in range(ord(" "))])
    for verbatim in (False, True)
}
_WIDE_SPACES = [space.encode() for space in white_space(verbatim=False) if not space.isascii()]


class TokenBlock(NamedTuple):
    """The sentences of a block of text, as indices into its own list of words."""

    words: pa.Array
    """The distinct words, each of which occurs. Only n-grams have sentence markers among them."""
    tokens: Ints
    lengths: Ints
    """Each sentence's number of words, which is at least 1."""
    starts_document: Bools
    """Whether each sentence is the first of a document."""
    topics: list[str]
    sentence_topics: Ints
    """Each sentence's index in `topics`, or -1."""
    input_order: Longs | None
    """Each sentence's position in the file, if a table's rows were regrouped by document."""
    respelled: SpellingCounts | None = None
    offsets: Longs | None = None
    """For each sentence, the offset in the text of some byte of its line."""
    weights: Floats | None = None
    """Each sentence's weight. None means that all are 1."""


def tokenize(block: TextBlock, normalizer: Normalizer, are_ngrams: bool = False) -> TokenBlock:
    """A count file's n-grams are tokens already, and their sentence markers stay as words."""
    if normalizer.tokenizer is None or are_ngrams:
        return _split_words(block, normalizer.for_symbols, are_ngrams)
    text = normalizer.for_tokenizer(block.text.decode())
    # Some tokenisers have tokens for white space, but a blank line is still no sentence.
    lines = [line if line.strip(ASCII_SPACE) else "" for line in text.split("\n")]
    cut_text = "\n".join(normalizer.tokenizer.cut_lines(lines)).encode()
    starts, cut_starts = line_starts(block.text), line_starts(cut_text)
    segments = block.segments.copy()
    segments["offset"] = cut_starts[starts.searchsorted(segments["offset"])]
    cut = _split_words(replace(block, text=cut_text, segments=segments), normalizer.for_symbols)
    assert cut.offsets is not None
    return cut._replace(offsets=starts[cut_starts.searchsorted(cut.offsets, side="right") - 1])


def line_starts(text: bytes) -> Longs:
    """Return where each line begins, and where the last ends."""
    return np.append(0, 1 + np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _split_words(block: TextBlock, normalizer: Normalizer, are_ngrams: bool = False) -> TokenBlock:
    # Find each field's word. Markers and empty fields have none, and will be dropped.
    offsets = _field_offsets(block.text, normalizer.verbatim)
    encoded = bytes_to_strings(block.text, offsets).dictionary_encode()
    field_ids = to_numpy(encoded.indices)
    written = pc.utf8_rtrim(encoded.dictionary, white_space(normalizer.verbatim))
    normalized, respelled = _normalize(written, field_ids, normalizer)
    if are_ngrams:
        normalized = _lowercase_markers(normalized, normalizer.verbatim)
    words, word_of_field = _distinct_words(normalized, [""] if are_ngrams else list(NOT_WORDS))
    tokens = word_of_field.take(field_ids)
    dropped = np.flatnonzero(tokens < 0)

    # Find each line's end, counted in words, and its segment and document.
    line_feeds = to_numpy(pc.count_substring(encoded.dictionary, "\n"))
    last_fields = np.flatnonzero((line_feeds > 0).take(field_ids))
    ends = last_fields + 1 - np.searchsorted(dropped, last_fields, side="right")
    has_words = np.diff(ends, prepend=0) > 0
    segments = np.searchsorted(block.segments["offset"], offsets[last_fields], side="right") - 1
    precedes_blank = (line_feeds[field_ids[last_fields]] > 1) | ~has_words
    documents = _document_numbers(block, segments, precedes_blank)

    # Find each sentence's line and end. A line with words is one sentence unless markers cut it.
    lines = np.flatnonzero(has_words)
    ends = ends[has_words]
    if len(dropped):
        tokens = np.delete(tokens, dropped)
        line_ends = ends
        ends = np.union1d(line_ends, _marked_ends(normalized, field_ids, dropped))
        lines = lines[np.searchsorted(line_ends, ends)]
    segments = segments[lines]
    topics, sentence_topics = drop_unused_topics(block.topics, block.segments["topic"][segments])
    input_order = None
    if block.input_order is not None:
        input_order = np.argsort(np.argsort(block.input_order[segments], kind="stable"))
    return TokenBlock(
        words=words,
        tokens=tokens,
        lengths=np.diff(ends, prepend=0).astype(np.int32),
        starts_document=np.diff(documents[lines], prepend=0) > 0,
        topics=topics,
        sentence_topics=sentence_topics,
        input_order=input_order,
        respelled=respelled,
        offsets=offsets[last_fields[lines]],
        weights=None if block.weights is None else block.weights[segments],
    )


def _field_offsets(text: bytes, verbatim: bool) -> Longs:
    """Return where each field begins, and where the last ends."""
    data = np.frombuffer(text, np.uint8)
    # Comparing is much faster than indexing a table, so only the few controls are looked up.
    is_space = data <= ord(" ")
    controls = np.flatnonzero(data < ord(" "))
    is_space[controls] = _IS_SPACE_CONTROL[verbatim].take(data[controls])
    if not (verbatim or text.isascii()):
        _mark_wide_spaces(data, is_space)
    is_cut = np.ones(len(data) + 1, np.bool_)
    np.greater(is_space[:-1], is_space[1:], out=is_cut[1:-1])
    return np.flatnonzero(is_cut)


def _mark_wide_spaces(data: np.ndarray, is_space: Bools) -> None:
    """Mark every byte of the spaces that take several bytes in UTF-8."""
    for lead_byte, size in {(space[0], len(space)) for space in _WIDE_SPACES}:
        starts = np.flatnonzero(data == lead_byte)
        codes = np.zeros(len(starts), np.int32)
        for index in range(size):
            codes = codes << 8 | data[starts + index]
        starts = starts[np.isin(codes, [int.from_bytes(space) for space in _WIDE_SPACES])]
        for index in range(size):
            is_space[starts + index] = True


def _normalize(
    written: pa.Array, field_ids: Ints, normalizer: Normalizer
) -> tuple[pa.Array, SpellingCounts]:
    """Apply `Normalizer.normalize` to an array, and count the spellings that it changes.

    Python handles the words that are not ASCII, because Arrow's rules of case differ.
    """
    respelled = SpellingCounts()
    if normalizer.verbatim:
        return written, respelled
    is_non_ascii = pc.invert(pc.string_is_ascii(written))
    originals = written.filter(is_non_ascii).to_pylist()
    words = pc.replace_substring(written, "I", DOTLESS_I) if normalizer.language else written
    words = pc.ascii_lower(words) if normalizer.lowercase else words
    if not originals:
        return words, respelled
    normalized = list(map(normalizer.normalize, originals))
    if normalized != originals:
        counts = np.bincount(field_ids)[to_numpy(is_non_ascii)].tolist()
        for word, original, count in zip(normalized, originals, counts, strict=True):
            if original != word and (spelling := normalizer.spelling(original)) != word:
                respelled[word, spelling] += count
    return pc.replace_with_mask(words, is_non_ascii, from_strings(normalized)), respelled


def _lowercase_markers(words: pa.Array, verbatim: bool) -> pa.Array:
    """Google's count files have the markers in capitals. A verbatim `<UNK>` is a word."""
    markers = MARKERS[:UNKNOWN] if verbatim else MARKERS
    is_marker = pc.is_in(words, from_strings([marker.upper() for marker in markers]))
    return pc.if_else(is_marker, pc.ascii_lower(words), words)


def _distinct_words(normalized: pa.Array, not_words: list[str]) -> tuple[pa.Array, Ints]:
    """Return the distinct words, and each string's index among them or -1."""
    kept = np.flatnonzero(~isin(normalized, not_words))
    encoded = take_strings(normalized, kept).dictionary_encode()
    ids = np.full(len(normalized), -1, np.int32)
    ids[kept] = to_numpy(encoded.indices)
    return encoded.dictionary.cast(pa.string()), ids


def _document_numbers(block: TextBlock, segments: Longs, precedes_blank: Bools) -> Longs:
    """Give each line a number that grows at every document break, and is 0 before the first."""
    breaks = precedes_blank & block.segments["is_plain"][segments]
    return np.cumsum(block.segments["starts_document"])[segments] + np.cumsum(breaks) - breaks


def _marked_ends(normalized: pa.Array, field_ids: Ints, dropped: Longs) -> Longs:
    """Count the words before each `</s> <s>`, which ends a sentence even inside a line."""
    markers = field_ids[dropped]
    is_pair = (
        isin(normalized, END_MARKERS)[markers[:-1]]
        & isin(normalized, START_MARKERS)[markers[1:]]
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
        """Make one token of each word, with no document starting among them."""
        return cls(ids, np.zeros(len(ids), np.bool_), words, np.arange(len(ids), dtype=np.int32))

    @classmethod
    def of_ids(cls, ids: Ints, vocabulary: Symbols) -> "Tokens":
        """Make tokens that are written as the vocabulary has them, with no document starting."""
        return cls(ids, np.zeros(len(ids), np.bool_), vocabulary, ids)

    def part(self, span: slice) -> "Tokens":
        return self._replace(
            words=self.words[span],
            starts_document=self.starts_document[span],
            written_index=self.written_index[span],
            topic_index=None if self.topic_index is None else self.topic_index[span],
        )
