"""The first stage's tasks. In: a part of the input, or a block of text. Out: each block's tokens
and word counts in a scratch file.

The vocabulary is not known yet, so a block keeps its own list of words.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.corpus.blocks import TextBlock, ends_document
from daskmaxent.corpus.count_files import new_reader
from daskmaxent.corpus.parts import InputPart
from daskmaxent.corpus.reading import ReaderReport
from daskmaxent.corpus.source import even_blocks
from daskmaxent.corpus.weights import WeightSource
from daskmaxent.counting.digest import Digest
from daskmaxent.counting.listed import Orders, count_of_start, predicting
from daskmaxent.errors import InputError
from daskmaxent.kinds.pairs import PairCounts
from daskmaxent.long_lines import READING_COPIES, LongTextStats
from daskmaxent.options import ReadOptions
from daskmaxent.storage import files
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.pieces import ShuffleFile
from daskmaxent.symbols.alphabet import Alphabets, Vocabulary, unique_symbols
from daskmaxent.symbols.rules import Normalizer
from daskmaxent.symbols.tokenizer import TokenBlock, tokenize
from daskmaxent.symbols.tokens import Tokens
from daskmaxent.symbols.vocabulary import WordCounts

_BYTES_A_WORD, _BYTES_A_DISTINCT_WORD = 20, 130
"""What a block costs besides the copies of its text, here and when its rows are sent."""
_SAMPLED_PAIRS = 1 << 14
_WORDS, _TOKENS, _SENTENCES, _LABELS = range(4)


class StoredBlock(NamedTuple):
    file: ShuffleFile
    words: int
    sentences: int
    hashing_bytes: int
    """The memory that it takes to join its list of words with others."""
    commonest_pair: float
    """About how often two of its words come in a row, at most."""
    has_document_start: bool
    follows_document: bool = False
    """Whether it starts a document, which its reader could not know."""

    def document_starts(self) -> Longs:
        """In words."""
        sentences = self.file.piece(_SENTENCES).read()
        lengths, starts = sentences["length"], sentences["starts_document"]
        starts[0] |= self.follows_document
        return (np.cumsum(lengths) - lengths)[starts > 0]

    def word_counts(self) -> WordCounts:
        return WordCounts(*self.file.piece(_WORDS).read().values())

    def measured(self, by_word: Callable[[TokenBlock], Floats]) -> WordCounts:
        words = self.word_counts().words
        return WordCounts(words, by_word(self.read(words)))

    def read(self, words: pa.Array) -> TokenBlock:
        tokens, labels = self.file.piece(_TOKENS).read(), self.file.piece(_LABELS).read()
        lengths, starts, topics, *weights = self.file.piece(_SENTENCES).read().values()
        sentences = lengths, starts.view(np.bool_), labels["label"].to_pylist(), topics
        return TokenBlock(words, tokens["id"], *sentences, None, weights=next(iter(weights), None))


def read_tokens(
    blocks: Sequence[StoredBlock], alphabet: Vocabulary
) -> Iterator[tuple[TokenBlock, Tokens]]:
    """The alphabet, which may be far larger than a block, is searched once for them all."""
    words = [block.word_counts().words for block in blocks]
    distinct, places = unique_symbols(words)
    ids = alphabet.ids(distinct)
    del distinct
    for block, own, at in zip(blocks, words, places, strict=True):
        sentences, known = block.read(own), {alphabet: ids.take(at)}
        yield sentences, Tokens.of(sentences, Alphabets(alphabet, alphabet), known)


class Tokenizing(NamedTuple):
    """What is the same for every task."""

    rules: Normalizer
    options: ReadOptions
    reads_labels: bool
    weighing: WeightSource
    working_folder: str
    scratch: str | None
    """None if only the digest is wanted."""
    task_bytes: int


@dataclass
class Tokenized:
    """Of some consecutive blocks."""

    blocks: list[StoredBlock] = field(default_factory=list)
    digest: Digest = field(default_factory=Digest)
    documents: int = 0
    first_starts_document: bool | None = None
    """None if there is no sentence."""
    labels: dict[str, None] = field(default_factory=dict)
    """In the order of their first sentences."""
    lacks_labels: bool = False
    respelled: Counter[tuple[str, str]] = field(default_factory=Counter)
    orders: Orders = field(default_factory=Orders)
    """Of count files."""
    weight: float = 0.0
    """Of all the sentences, if they are weighted; in count files, of `<s>`."""
    has_fractions: bool = False

    def add(self, text: TextBlock, job: Tokenizing, name: str) -> None:
        block = tokenize(text, job.rules, job.weighing.are_counts)
        self.digest = self.digest.extended(text, block)
        if not len(block.lengths):
            return
        if job.weighing.is_used:
            weights = np.ones(len(block.lengths)) if block.weights is None else block.weights
            block = block._replace(weights=weights)
            self.weight += count_of_start(block) if job.weighing.are_counts else weights.sum()
            self.has_fractions |= bool((weights % 1).any())
        if job.weighing.are_counts:
            block = block._replace(weights=predicting(block))
            self.orders.add(block)
        starts, topics = block.starts_document, block.sentence_topics
        self.documents += int(starts.sum())
        if self.first_starts_document is None:
            self.first_starts_document = bool(starts[0])
        runs = topics[np.diff(topics, prepend=-2) != 0]
        in_order = runs[np.sort(np.unique(runs, return_index=True)[1])].tolist()
        self.labels |= dict.fromkeys(block.topics[topic] for topic in in_order if topic >= 0)
        self.lacks_labels |= -1 in in_order
        self.respelled.update(block.respelled)
        if job.scratch is not None:
            self.blocks.append(
                _stored(block, files.join(job.scratch, f"{name}-{len(self.blocks)}"))
            )


def counting_bytes(text: LongTextStats) -> float:
    """The memory that a task needs for a block that is this long."""
    of_words = _BYTES_A_WORD * text.words + _BYTES_A_DISTINCT_WORD * text.distinct_words
    return READING_COPIES * text.size + of_words


def _commonest_pair(tokens: Ints) -> float:
    pairs = len(tokens) - 1
    if pairs < 1:
        return 0
    places = np.random.default_rng(0).integers(pairs, size=min(pairs, _SAMPLED_PAIRS))
    counts = PairCounts.of(tokens[places], tokens[places + 1]).counts
    return float(counts.max()) * pairs / len(places)


def _stored(block: TokenBlock, path: str) -> StoredBlock:
    starts = block.starts_document.view(np.int8)
    counts = np.bincount(block.tokens, minlength=len(block.words))
    sentences = {"length": block.lengths, "starts_document": starts, "topic": block.sentence_topics}
    tables = [
        {"word": block.words, "count": counts},
        {"id": block.tokens},
        sentences if block.weights is None else sentences | {"weight": block.weights},
        {"label": from_strings(block.topics)},
    ]
    return StoredBlock(
        file=ShuffleFile.write(path, tables),
        words=len(block.tokens),
        sentences=len(block.lengths),
        hashing_bytes=WordCounts(block.words, counts).bytes_to_add,
        commonest_pair=_commonest_pair(block.tokens),
        has_document_start=bool(starts.any()),
    )


def tokenize_block(text: TextBlock, number: int, job: Tokenizing) -> Tokenized:
    done = Tokenized()
    done.add(text, job, f"block-{number}")
    return done


def tokenize_part(
    part: InputPart, number: int, files_before: int, job: Tokenizing
) -> tuple[Tokenized, ReaderReport, bool] | None:
    """The flag says whether a document ends after its last word. None if the coordinator must
    read it: only that can number a faulty line or make room for a long one, and it may see files
    that a worker cannot."""
    verbatim, done, last = job.rules.verbatim, Tokenized(), None
    reader = new_reader(job.options, verbatim, False, job.reads_labels, job.weighing)
    reader.begin_part(files_before, job.working_folder, job.task_bytes)
    try:
        for last in even_blocks(reader.read_spans(part), verbatim, starts_document=False):
            if (long := LongTextStats.if_long(last.text)) and counting_bytes(long) > job.task_bytes:
                return None
            done.add(last, job, f"part-{number}")
    except InputError:
        return None
    report = reader.report()
    return (
        done,
        report,
        report.start_pending or (last is not None and ends_document(last, verbatim)),
    )
