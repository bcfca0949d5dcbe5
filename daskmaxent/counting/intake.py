"""The first stage, on the coordinator: who reads what, and the joining of what they found."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import accumulate, chain, groupby, takewhile
from typing import Any

from daskmaxent.corpus import source
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.parts import InputPart, cut_into_parts
from daskmaxent.corpus.source import CorpusPass, even_blocks
from daskmaxent.counting.digest import Digest
from daskmaxent.counting.listed import Orders
from daskmaxent.counting.recipe import CorpusConfig
from daskmaxent.counting.room import TaskBudget
from daskmaxent.counting.tokenizing import (
    Tokenized,
    Tokenizing,
    counting_bytes,
    tokenize_block,
    tokenize_part,
)
from daskmaxent.long_lines import LongTextStats
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files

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
