"""The first stage's tasks. In: a part of the input, or a block of text. Out: each block's tokens
and word counts in a scratch file.

The vocabulary is not known yet, so a block keeps its own list of words.

The first stage, on the coordinator: who reads what, and the joining of what they found.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import accumulate, chain, groupby, takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.corpus import source
from daskmaxent.corpus.blocks import TextBlock, ends_document
from daskmaxent.corpus.count_files import new_reader
from daskmaxent.corpus.parts import InputPart, cut_into_parts
from daskmaxent.corpus.reader import ReaderReport
from daskmaxent.corpus.source import CorpusPass, even_blocks
from daskmaxent.corpus.tables.values import WeightSource
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_file_rows import Orders, count_of_start, predicting
from daskmaxent.counting.digest import Digest
from daskmaxent.errors import InputError
from daskmaxent.features.pairs import PairCounts
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.storage import files
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.bad_records import READING_COPIES, LongTextStats
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import TokenBlock, Tokens, tokenize
from daskmaxent.text.vocab_selection import WordCounts
from daskmaxent.text.vocabulary import Vocabulary, unique_symbols
from daskmaxent.util.array_types import Floats, Ints, Longs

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
        sentences = block.read(own)
        yield sentences, Tokens.of(sentences, ids.take(at))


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


_PARTS_A_THREAD, _MOST_BLOCKS_A_PART = 32, 16
_LARGEST_SHARE = 2 / 3
"""If one part is more of the input, the coordinator reads it, so that all workers tokenise it."""
_LARGEST_ON_THREADS = 128 << 20
"""A thread cannot be stopped, so Ctrl-C or an error would have to wait for a larger part."""


class Intake:
    """Iterating tokenises the corpus, and yields the results in the order of the text."""

    def __init__(
        self, corpus: CorpusPass, recipe: CorpusConfig, scratch: str, runtime: Runtime, stores: bool
    ) -> None:
        self.digest, self.documents = Digest(), 0
        self.respelled: Counter[tuple[str, str]] = Counter()
        self.orders, self.weight, self.has_fractions = Orders(), 0.0, False
        self._corpus, self._reader, self._recipe = corpus, corpus.reader, recipe
        self._scratch, self._runtime, self._starts_document = scratch, runtime, True
        self._bytes = sum(file.size or 0 for file in corpus.files)
        self._is_sized = all(file.size is not None for file in corpus.files)
        reading = (
            corpus.reader.options,
            recipe.reads_labels,
            recipe.weight_source,
            _working_folder(),
        )
        self._job = Tokenizing(
            recipe.normalizer, *reading, scratch if stores else None, runtime.task_bytes
        )

    @property
    def share_read(self) -> float | None:
        return self._reader.bytes_read / self._bytes if self._bytes and self._is_sized else None

    def __iter__(self) -> Iterator[Tokenized]:
        runtime, long_lines = self._runtime, self._reader.bad_records.long_lines
        long_lines.limit_memory(runtime.max_task_bytes)
        with long_lines.suppress_errors():
            yield from self._tokenized()
        if long_lines.left_out:
            needed = max(counting_bytes(line.with_margin()) for line in long_lines.left_out)
            runtime.request_task_bytes(needed)
            otherwise = ", or put one sentence on each line"
            raise TaskBudget.of(runtime).refusal(needed, "A very long line", otherwise)

    def _tokenized(self) -> Iterator[Tokenized]:
        pieces = self._corpus.raw_blocks
        if parts := self._parts():
            read = 0
            for done in self._read_by_workers(parts):
                read += 1
                yield done
            pieces = self._reader.read_spans(chain.from_iterable(parts[read:]))
        yield from self._read_here(pieces)
        self._corpus.finish()

    def _parts(self) -> list[InputPart]:
        # What such kinds find depends on where blocks end, and only one reader can know that.
        if self._recipe.reads_document:
            return []
        block = source.BLOCK_BYTES
        blocks = self._bytes // (block * _PARTS_A_THREAD * max(self._runtime.threads, 1))
        # A little less than whole blocks, since a part runs on to the end of its last line.
        size = min(max(blocks, 1), _MOST_BLOCKS_A_PART) * block - block // 64
        parts = cut_into_parts(self._corpus.files, self._reader, size)
        largest = max((sum(span.size for span in part) for part in parts), default=0)
        if self._runtime.workers == 1 and largest > _LARGEST_ON_THREADS:
            return []
        return parts if largest < _LARGEST_SHARE * self._bytes else []

    def _read_by_workers(self, parts: list[InputPart]) -> Iterator[Tokenized]:
        """As far as the first part that they cannot read."""
        parts = list(takewhile(lambda part: part[0].file.size is not None, parts))
        begun = (sum(span.begins_file and span.size > 0 for span in part) for part in parts)
        numbered = enumerate(zip(parts, accumulate(begun, initial=0), strict=False))
        arguments = ((part, number, before, self._job) for number, (part, before) in numbered)
        results: Any = self._runtime.map(tokenize_part, arguments)
        with closing(results):
            for part, result in zip(parts, takewhile(bool, results), strict=False):
                done, report, ends_document = result
                self._starts_document |= self._reader.merge(part, report)
                self._add(done, self._starts_document and done.first_starts_document is False)
                has_no_sentence = done.first_starts_document is None
                self._starts_document = ends_document or (self._starts_document and has_no_sentence)
                yield done

    def _read_here(self, pieces: Iterator[TextBlock]) -> Iterator[Tokenized]:
        def path(number: int) -> str:
            return files.join(self._scratch, f"text-{number}")

        runtime, done_count = self._runtime, 0
        blocks = even_blocks(pieces, self._reader.verbatim, self._starts_document)
        for run in self._runs(blocks):
            numbered = enumerate(run, done_count)
            arguments = ((runtime.broadcast(each, path(n)), n, self._job) for n, each in numbered)
            for done in runtime.map(tokenize_block, arguments):
                files.remove(path(done_count))
                done_count += 1
                self._add(done, adds_start=False)
                yield done

    def _runs(self, blocks: Iterator[TextBlock]) -> Iterator[Iterable[TextBlock]]:
        """Blocks that may be tokenised side by side. A long one goes alone, if it fits."""
        for long_text, run in groupby(blocks, lambda block: LongTextStats.if_long(block.text)):
            if long_text is None:
                yield run
                continue
            self._runtime.request_task_bytes(counting_bytes(long_text))
            if counting_bytes(long_text) <= self._runtime.task_bytes:
                yield from ([block] for block in run)
            else:
                self._reader.bad_records.long_lines.left_out += [long_text for _ in run]

    def _add(self, done: Tokenized, adds_start: bool) -> None:
        self.digest = self.digest.followed_by(done.digest, adds_start)
        if adds_start and done.blocks:
            done.blocks[0] = done.blocks[0]._replace(follows_document=True)
        self.documents += done.documents + adds_start
        self.respelled.update(done.respelled)
        self.orders.update(done.orders)
        self.weight += done.weight
        self.has_fractions |= done.has_fractions


def _working_folder() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:  # It was removed, so every path that was found is absolute.
        return ""
