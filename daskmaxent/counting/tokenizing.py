"""The first stage. In: a block of text. Out: its tokens in a scratch file, and its word counts.

The vocabulary is not known yet, so the block keeps its own list of words.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Longs
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.storage.pieces import PieceFile
from daskmaxent.symbols.rules import WordRules
from daskmaxent.symbols.tokenizer import TokenBlock, tokenize


class StoredBlock(NamedTuple):
    file: PieceFile
    words: int
    sentences: int
    documents: int
    topics: list[str]
    lacks_topics: bool
    """Whether some sentence has no label."""

    def read(self) -> TokenBlock:
        words, tokens, sentences = (self.file.piece(number).read() for number in range(3))
        starts = sentences["starts_document"].view(np.bool_)
        lengths, topics = sentences["length"], sentences["topic"]
        return TokenBlock(words["word"], tokens["id"], lengths, starts, self.topics, topics, None)


class Tokenized(NamedTuple):
    block: StoredBlock
    words: pa.Array
    word_counts: Longs
    respelled: Counter[tuple[str, str]] | None
    digest: bytes


def tokenize_block(text: TextBlock, rules: WordRules, path: str) -> Tokenized:
    block = tokenize(text, rules)
    starts = block.starts_document.view(np.int8)
    sentences = {"length": block.lengths, "starts_document": starts, "topic": block.sentence_topics}
    stored = StoredBlock(
        PieceFile.write(path, [{"word": block.words}, {"id": block.tokens}, sentences]),
        len(block.tokens),
        len(block.lengths),
        int(block.starts_document.sum()),
        block.topics,
        bool((block.sentence_topics < 0).any()),
    )
    counts = np.bincount(block.tokens, minlength=len(block.words))
    return Tokenized(stored, block.words, counts, block.respelled, text.digest())
