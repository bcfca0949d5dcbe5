"""A tokenised block of text in a scratch file, where it waits for the vocabulary to be chosen.

Until then there are no global ids, so a block's tokens index its own list of words.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.features.pairs import PairCounts
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.bad_records import READING_COPIES, LongTextStats
from daskmaxent.storage.shuffle_file import ShuffleFile, read_pieces
from daskmaxent.text.tokenizer import TokenBlock, Tokens
from daskmaxent.text.vocab_selection import WordCounts
from daskmaxent.text.vocabulary import Vocabulary, unique_symbols
from daskmaxent.util.array_types import Bools, Ints, Longs

# Besides the copies of its text, a block takes these when it is tokenised and when it is shuffled.
_BYTES_PER_WORD = 20
_BYTES_PER_DISTINCT_WORD = 130
_SAMPLED_PAIRS = 1 << 14
_WORDS, _TOKENS, _SENTENCES, _LABELS = range(4)
"""The pieces of a block's file."""


class StoredBlock(NamedTuple):
    file: ShuffleFile
    words: int
    sentences: int
    hashing_bytes: int
    """The memory that it takes to join its list of words with others."""
    commonest_pair: float
    """An estimate of the count of its commonest two words in a row."""
    has_document_start: bool
    follows_document: bool = False
    """Whether it starts a document, which its reader could not know."""

    @classmethod
    def write(cls, block: TokenBlock, path: str) -> "StoredBlock":
        counts = np.bincount(block.tokens, minlength=len(block.words))
        sentences = {
            "length": block.lengths,
            "starts_document": block.starts_document.view(np.int8),
            "topic": block.sentence_topics,
        }
        tables = [
            {"word": block.words, "count": counts},
            {"id": block.tokens},
            sentences if block.weights is None else sentences | {"weight": block.weights},
            {"label": from_strings(block.topics)},
        ]
        return cls(
            file=ShuffleFile.write(path, tables),
            words=len(block.tokens),
            sentences=len(block.lengths),
            hashing_bytes=WordCounts(block.words, counts).bytes_to_add,
            commonest_pair=_estimate_commonest_pair(block.tokens),
            has_document_start=bool(block.starts_document.any()),
        )

    def read(self, words: pa.Array) -> TokenBlock:
        """`words` is the list from `word_counts`, which callers have read already."""
        tokens, sentences, labels = self.file.read_range(_TOKENS, _LABELS + 1)
        sentences["starts_document"][0] |= self.follows_document
        return TokenBlock(
            words=words,
            tokens=tokens["id"],
            lengths=sentences["length"],
            starts_document=sentences["starts_document"].view(np.bool_),
            topics=labels["label"].to_pylist(),
            sentence_topics=sentences["topic"],
            input_order=None,
            weights=sentences.get("weight"),
        )

    def word_counts(self) -> WordCounts:
        [word_counts] = read_word_counts([self])
        return word_counts

    def sentence_starts(self) -> tuple[Longs, Bools]:
        """Return how many of the block's words come before each, and which start a document."""
        sentences = self.file.piece(_SENTENCES).read()
        lengths = sentences["length"]
        starts_document = sentences["starts_document"]
        starts_document[0] |= self.follows_document
        return np.cumsum(lengths) - lengths, starts_document > 0


def read_word_counts(blocks: Sequence[StoredBlock]) -> Iterator[WordCounts]:
    for table in read_pieces([block.file.piece(_WORDS) for block in blocks]):
        yield WordCounts(table["word"], table["count"])


def read_tokens(
    blocks: Sequence[StoredBlock], vocabulary: Vocabulary
) -> Iterator[tuple[TokenBlock, Tokens]]:
    """The vocabulary, which may be far larger than a block, is searched once for them all."""
    word_lists = [words for words, _ in read_word_counts(blocks)]
    distinct, index_lists = unique_symbols(word_lists)
    ids = vocabulary.ids(distinct)
    del distinct
    for block, words, indices in zip(blocks, word_lists, index_lists, strict=True):
        sentences = block.read(words)
        yield sentences, Tokens.of(sentences, ids.take(indices))


def counting_bytes(text: LongTextStats) -> float:
    """Return the memory that a task needs for a block that is this long."""
    word_bytes = _BYTES_PER_WORD * text.words + _BYTES_PER_DISTINCT_WORD * text.distinct_words
    return READING_COPIES * text.size + word_bytes


def _estimate_commonest_pair(tokens: Ints) -> float:
    pairs = len(tokens) - 1
    if pairs < 1:
        return 0
    sample = np.random.default_rng(0).integers(pairs, size=min(pairs, _SAMPLED_PAIRS))
    counts = PairCounts.of(tokens[sample], tokens[sample + 1]).counts
    return float(counts.max()) * pairs / len(sample)
