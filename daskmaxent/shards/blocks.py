"""The tasks that work on one block of the corpus.

`tokenize_block` runs before the vocabulary is known and keeps the block in the scratch folder.
`route_block` then writes the block's histories as one piece for each shard.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import IntRows, Ints, Longs
from daskmaxent.corpus import TextBlock, TokenBlock, WordRules, tokenize
from daskmaxent.features.automaton import Automaton
from daskmaxent.features.clustering import TopicClassifier, document_counts
from daskmaxent.features.tokens import Place, Tokens, block_tokens, walk
from daskmaxent.features.trigger_pairs import count_cooccurrences
from daskmaxent.features.vocabulary import word_ids
from daskmaxent.markers import END, START, UNKNOWN
from daskmaxent.shards.counts import PairCounts
from daskmaxent.shards.pieces import Piece, PieceFile
from daskmaxent.shards.routing import Routing, history_names
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Receipt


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
    sentences = {
        "length": block.lengths,
        "starts_document": block.starts_document.view(np.int8),
        "topic": block.sentence_topics,
    }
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


def place_after(stored: StoredBlock, automaton: Automaton | None, place: Place) -> Place:
    """What the next block inherits if it continues a document."""
    block = stored.read()
    tokens = block_tokens(block, np.full(len(block.words), UNKNOWN, np.int32), automaton)
    return walk(tokens, automaton, place)[1]


def sample_documents(stored: StoredBlock, vocabulary: Piece, limit: int) -> Any:
    """The word counts of up to `limit` of the block's documents, evenly spaced."""
    block = stored.read()
    tokens = block_tokens(block, word_ids(vocabulary.read()["word"], block.words), None)
    counts, _ = document_counts(tokens.words, tokens.starts_document)
    return counts[:: -(-counts.shape[0] // limit)]


@dataclass(frozen=True)
class RoutingJob:
    draft: Draft
    scratch: str
    vocabulary: Piece
    """Columns `word` and `shard`."""
    shards: int
    split_words: int
    automaton: Automaton | None
    classifier: TopicClassifier | None
    pair_window: int
    """0 without triggers."""
    drop_unknown: bool


class BlockPlace(NamedTuple):
    number: int
    place: Place
    first_word: int
    """The number of words before the block."""
    topic_ids: Ints | None
    """For the block's labels and then for none; None if the corpus has no labels."""
    counts_pairs: bool


class Routed(NamedTuple):
    file: PieceFile
    topic_counts: PairCounts | None
    state_counts: PairCounts | None
    cooccurrences: IntRows | None
    stream: Receipt | None


def _token_topics(
    block: TokenBlock, tokens: Tokens, ids: Ints | None, classifier: TopicClassifier | None
) -> Ints | None:
    if classifier is not None:
        counts, documents = document_counts(tokens.words, tokens.starts_document)
        return classifier.assign(counts)[documents]
    return None if ids is None else np.repeat(ids[block.sentence_topics], block.lengths + 1)


def route_block(stored: StoredBlock, where: BlockPlace, job: RoutingJob) -> Routed:
    block, vocabulary = stored.read(), job.vocabulary.read()
    tokens = block_tokens(block, word_ids(vocabulary["word"], block.words), job.automaton)
    situations, _ = walk(tokens, job.automaton, where.place)
    names = history_names(len(situations.histories) + 1)
    rows: dict[str, Any] = dict(zip(names, situations.histories, strict=True))
    rows["word"] = tokens.words
    cooccurrences = receipt = None
    if (topics := _token_topics(block, tokens, where.topic_ids, job.classifier)) is not None:
        rows["topic"] = topics
    if job.automaton is not None:
        rows["state"] = situations.states
    if job.pair_window:
        is_word = tokens.words != END
        rows["position"] = where.first_word + np.cumsum(is_word) - is_word
        rows["earlier"] = situations.earlier
        stream = tokens.words[is_word]
        if where.counts_pairs:
            earlier, size = situations.earlier[is_word], len(vocabulary["word"])
            cooccurrences = count_cooccurrences(stream, earlier, job.pair_window, size)
        if job.drop_unknown:  # A word never seen triggers nothing in training, and nor does `<s>`.
            stream[stream == UNKNOWN] = START
        receipt = job.draft.write(f"stream-{where.number:05}", {"word": stream})
    if job.drop_unknown:
        rows = {name: column[tokens.words != UNKNOWN] for name, column in rows.items()}
    topic_counts, state_counts = (
        PairCounts.of(rows[cause], rows["word"]) if cause in rows else None
        for cause in ("topic", "state")
    )
    routing = Routing(job.shards, job.split_words, vocabulary["shard"])
    path = files.join(job.scratch, f"histories-{where.number}")
    file = PieceFile.write(path, routing.partition(rows))
    return Routed(file, topic_counts, state_counts, cooccurrences, receipt)
