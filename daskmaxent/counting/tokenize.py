"""The first stage of counting: tokenising the corpus into stored blocks.

Where it can, the coordinator cuts the input into *parts*, which workers read for themselves.
Otherwise it reads the input, and hands out blocks of text. The totals are the same either way.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby, takewhile
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus import source
from daskmaxent.corpus.blocks import TextBlock, ends_document
from daskmaxent.corpus.parts import InputPart, cut_into_parts
from daskmaxent.corpus.reader import CorpusReader
from daskmaxent.corpus.source import CorpusPass, pack_counting_blocks
from daskmaxent.corpus.tables.values import WeightSource
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_files.rows import LengthStats, count_of_start, usable_counts
from daskmaxent.counting.digest import Digest
from daskmaxent.counting.stored_block import StoredBlock, counting_bytes
from daskmaxent.errors import InputError
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.storage import files
from daskmaxent.storage.bad_records import LongTextStats
from daskmaxent.text.normalizer import Normalizer, SpellingCounts
from daskmaxent.text.tokenizer import tokenize

_PARTS_PER_THREAD = 32
_MAX_BLOCKS_PER_PART = 16
_MAX_PART_SHARE = 2 / 3
"""If one part is more of the input, the coordinator reads it, so that all workers tokenise it."""
_MAX_PART_BYTES_ON_THREADS = 128 << 20
"""A thread cannot be stopped, so Ctrl-C or an error would have to wait for a larger part."""


class TokenizeSpec(NamedTuple):
    """What is the same for every task."""

    normalizer: Normalizer
    new_reader: Callable[[], CorpusReader]
    weight_source: WeightSource
    working_folder: str
    scratch: str | None
    """The folder for the blocks, or None if only the digest is wanted."""
    task_bytes: int

    def pack(self, pieces: Iterable[TextBlock], starts_document: bool) -> Iterator[TextBlock]:
        verbatim, shrink = self.normalizer.verbatim, self.normalizer.tokens_per_word
        return pack_counting_blocks(pieces, verbatim, starts_document, shrink)

    def counting_bytes(self, text: LongTextStats) -> float:
        return counting_bytes(text) + self.normalizer.cutting_bytes(text.size)


@dataclass
class TokenizedText:
    """Consecutive blocks, and their totals."""

    blocks: list[StoredBlock] = field(default_factory=list)
    digest: Digest = field(default_factory=Digest)
    documents: int = 0
    respelled: SpellingCounts = field(default_factory=SpellingCounts)
    length_stats: LengthStats = field(default_factory=LengthStats)
    """Only count files have them."""
    sentence_weight: float = 0.0
    """The sum of the sentences' weights, if they have any. In count files, the count of `<s>`."""
    has_fractions: bool = False
    # The remaining fields describe one task's blocks, so `extend` leaves them alone.
    first_starts_document: bool | None = None
    """It is None if there is no sentence."""
    labels: dict[str, None] = field(default_factory=dict)
    """The topic labels, in the order of their first sentences."""
    lacks_labels: bool = False

    @property
    def sentences(self) -> int:
        return sum(block.sentences for block in self.blocks)

    def add_block(self, text: TextBlock, spec: TokenizeSpec, name: str) -> None:
        are_counts = spec.weight_source.are_counts
        block = tokenize(text, spec.normalizer, are_counts)
        self.digest = self.digest.extended(text, block)
        if not len(block.lengths):
            return
        if spec.weight_source.is_used:
            weights = np.ones(len(block.lengths)) if block.weights is None else block.weights
            block = block._replace(weights=weights)
            self.sentence_weight += count_of_start(block) if are_counts else weights.sum()
            self.has_fractions |= bool((weights % 1).any())
        if are_counts:
            block = block._replace(weights=usable_counts(block))
            self.length_stats.add(block)
        self.documents += int(block.starts_document.sum())
        if self.first_starts_document is None:
            self.first_starts_document = bool(block.starts_document[0])
        # A sentence without a label has the topic -1.
        run_topics = block.sentence_topics[np.diff(block.sentence_topics, prepend=-2) != 0]
        _, first_runs = np.unique(run_topics, return_index=True)
        topics = run_topics[np.sort(first_runs)].tolist()
        self.labels |= dict.fromkeys(block.topics[topic] for topic in topics if topic >= 0)
        self.lacks_labels |= -1 in topics
        self.respelled.update(block.respelled)
        if spec.scratch is not None:
            path = files.join(spec.scratch, f"{name}-{len(self.blocks)}")
            self.blocks.append(StoredBlock.write(block, path))

    def extend(self, later: "TokenizedText", adds_start: bool) -> None:
        """`adds_start` says that the later text starts a document, though its task did not know."""
        if adds_start and later.blocks:
            later.blocks[0] = later.blocks[0]._replace(follows_document=True)
        self.blocks += later.blocks
        self.digest = self.digest.followed_by(later.digest, adds_start)
        self.documents += later.documents + adds_start
        self.respelled.update(later.respelled)
        self.length_stats.update(later.length_stats)
        self.sentence_weight += later.sentence_weight
        self.has_fractions |= later.has_fractions


def tokenize_block(text: TextBlock, number: int, spec: TokenizeSpec) -> TokenizedText:
    tokenized = TokenizedText()
    tokenized.add_block(text, spec, f"block-{number}")
    return tokenized


def tokenize_part(
    part: InputPart, number: int, files_before: int, spec: TokenizeSpec
) -> tuple[TokenizedText, CorpusReader, bool] | None:
    """Return the part's blocks, its reader, and whether a document ends with it.

    Return None if the coordinator must read the part. Only that can number a bad line, free
    memory for a long one or check documents' ids, and it may see files that a worker cannot.
    """
    verbatim = spec.normalizer.verbatim
    reader = spec.new_reader()
    reader.begin_part(files_before, spec.working_folder, spec.task_bytes)
    tokenized = TokenizedText()
    block = None
    try:
        for block in spec.pack(reader.read_spans(part), starts_document=False):
            long_text = LongTextStats.if_long(block.text)
            if long_text and spec.counting_bytes(long_text) > spec.task_bytes:
                return None
            tokenized.add_block(block, spec, f"part-{number}")
    except InputError:
        return None
    is_ended = reader.start_pending or (block is not None and ends_document(block, verbatim))
    return tokenized, reader, is_ended


class CorpusTokenizer:
    """Iterating tokenises the corpus. Each task's result is added to `total` and then yielded, in
    the order of the text."""

    def __init__(
        self, corpus: CorpusPass, config: CorpusConfig, scratch: str, runtime: Runtime, stores: bool
    ) -> None:
        self.total = TokenizedText()
        self._corpus = corpus
        self._reader = corpus.reader
        self._config = config
        self._scratch = scratch
        self._runtime = runtime
        self._next_starts_document = True
        self._input_bytes = sum(file.size or 0 for file in corpus.files)
        self._knows_size = self._input_bytes and all(file.size is not None for file in corpus.files)
        new_reader = partial(
            type(corpus.reader),
            corpus.reader.options,
            corpus.reader.verbatim,
            documents_matter=config.reads_document,
            topics_matter=config.reads_labels,
            weight_column=config.weight_column,
        )
        self._spec = TokenizeSpec(
            normalizer=config.normalizer,
            new_reader=new_reader,
            weight_source=config.weight_source,
            working_folder=_working_folder(),
            scratch=scratch if stores else None,
            task_bytes=runtime.task_bytes,
        )

    @property
    def share_read(self) -> float | None:
        return self._reader.bytes_read / self._input_bytes if self._knows_size else None

    def __iter__(self) -> Iterator[TokenizedText]:
        long_lines = self._reader.bad_records.long_lines
        long_lines.limit_memory(self._runtime.max_task_bytes)
        with long_lines.suppress_errors():
            yield from self._read()
        if long_lines.left_out:
            needed = max(
                self._spec.counting_bytes(line.with_margin()) for line in long_lines.left_out
            )
            self._runtime.request_task_bytes(needed)
            advice = ", or put one sentence on each line"
            raise TaskBudget.of(self._runtime).error(needed, "A very long line", advice)

    def _read(self) -> Iterator[TokenizedText]:
        unread = self._corpus.raw_blocks
        if parts := self._plan_parts():
            parts_read = 0
            for tokenized in self._read_on_workers(parts):
                parts_read += 1
                yield tokenized
            unread = self._reader.read_spans(chain.from_iterable(parts[parts_read:]))
        yield from self._read_on_coordinator(unread)
        self._corpus.finish()

    def _plan_parts(self) -> list[InputPart]:
        """Return no parts if the coordinator is to read everything."""
        # What such templates count depends on where blocks end, and only one reader can know that.
        if self._config.counts_across_sentences:
            return []
        block_bytes = source.BLOCK_BYTES
        blocks = self._input_bytes // (block_bytes * _PARTS_PER_THREAD * self._runtime.threads)
        blocks_per_part = min(max(blocks, 1), _MAX_BLOCKS_PER_PART)
        # A part is a little less than whole blocks, since it runs on to the end of its last line.
        part_bytes = blocks_per_part * block_bytes - block_bytes // 64
        parts = cut_into_parts(self._corpus.files, self._reader, part_bytes)
        largest = max((sum(span.size for span in part) for part in parts), default=0)
        if self._runtime.workers == 1 and largest > _MAX_PART_BYTES_ON_THREADS:
            return []
        return parts if largest < _MAX_PART_SHARE * self._input_bytes else []

    def _read_on_workers(self, parts: list[InputPart]) -> Iterator[TokenizedText]:
        """Stop at the first part that they cannot read, such as a pipe."""
        parts = list(takewhile(lambda part: part[0].file.size is not None, parts))

        def arguments() -> Iterator[tuple[Any, ...]]:
            files_before = 0
            for number, part in enumerate(parts):
                yield part, number, files_before, self._spec
                files_before += sum(span.begins_file and span.size > 0 for span in part)

        results: Any = self._runtime.map(tokenize_part, arguments())
        with closing(results):
            for part, result in zip(parts, takewhile(bool, results), strict=False):
                tokenized, reader, is_ended = result
                starts_document = self._reader.merge(part, reader) or self._next_starts_document
                adds_start = starts_document and tokenized.first_starts_document is False
                self.total.extend(tokenized, adds_start)
                has_no_sentence = tokenized.first_starts_document is None
                self._next_starts_document = is_ended or (starts_document and has_no_sentence)
                yield tokenized

    def _read_on_coordinator(self, raw_blocks: Iterator[TextBlock]) -> Iterator[TokenizedText]:
        def path(number: int) -> str:
            return files.join(self._scratch, f"text-{number}")

        blocks = self._spec.pack(raw_blocks, self._next_starts_document)
        done_count = 0
        for group in self._parallel_groups(blocks):
            arguments = (
                (self._runtime.broadcast(block, path(number)), number, self._spec)
                for number, block in enumerate(group, done_count)
            )
            for tokenized in self._runtime.map(tokenize_block, arguments):
                files.remove(path(done_count))
                done_count += 1
                self.total.extend(tokenized, adds_start=False)
                yield tokenized

    def _parallel_groups(self, blocks: Iterator[TextBlock]) -> Iterator[Iterable[TextBlock]]:
        """Group the blocks that may be tokenised at once. A long one goes alone, if it fits."""
        for long_text, group in groupby(blocks, lambda block: LongTextStats.if_long(block.text)):
            if long_text is None:
                yield group
                continue
            needed = self._spec.counting_bytes(long_text)
            self._runtime.request_task_bytes(needed)
            if needed <= self._runtime.task_bytes:
                yield from ([block] for block in group)
            else:
                self._reader.bad_records.long_lines.left_out += [long_text for _ in group]


def _working_folder() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:  # It was removed, so every path that was found is absolute.
        return ""
