"""The stretches of a text on which adaptation tries how firmly to hold a prior.

They are long, and end where documents do if they can: words recur within a document, so sentences
drawn at random would make the rest of the text look more useful than it is.

The second stage. In: a batch of tokenised blocks. Out: its rows in spills, files that have a
piece for each shard in the order of the text; and what each kind counts in it.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_file_rows import Listed
from daskmaxent.counting.sharding import MAX_VOCAB_HINT
from daskmaxent.counting.tokenize import StoredBlock, read_tokens
from daskmaxent.features.template import BlockStart, CorpusBlock, FeatureTemplate
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import NgramTerms
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, ensure_task_memory
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, FileInfo
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Bools, Ints, Longs

HELDOUT_SHARE = 0.15
_MOST_WORDS, _STRETCHES = 100_000, 4


def choose_stretches(blocks: Sequence[StoredBlock]) -> Longs:
    """Where each begins and ends, in words from the start of the text."""
    firsts = np.cumsum([0, *(block.words for block in blocks)], dtype=np.int64)
    size, bounds = int(min(HELDOUT_SHARE * firsts[-1], _MOST_WORDS) / _STRETCHES), []

    def snapped(place: int) -> int:
        low, high = firsts[:-1].searchsorted([place - size // 2, place + size // 2], "right")
        near = [firsts[n] + blocks[n].document_starts() for n in range(max(low - 1, 0), high)]
        moves = np.concatenate(near) - place
        moves = moves[np.abs(moves) < size // 2]
        return place + int(moves[np.abs(moves).argmin()]) if len(moves) else place

    for middle in firsts[-1] * (2 * np.arange(_STRETCHES, dtype=np.int64) + 1) // (2 * _STRETCHES):
        bounds += [begin := snapped(middle - size // 2), snapped(begin + size)]
    return np.array(bounds, np.int64)


def in_stretches(bounds: Longs, first_word: int, lengths: Ints) -> Bools | None:
    """Which tokens of a block are in sentences that begin in one; None if none are."""
    starts = first_word + np.cumsum(lengths, dtype=np.int64) - lengths
    is_held = bounds.searchsorted(starts, "right") % 2 == 1
    return np.repeat(is_held, lengths + 1) if is_held.any() else None


_SLICE_BYTES, _SLICE_BYTES_A_SHARD = 2 << 20, 1 << 14
"""Rows are sorted by shard a slice at a time, which the cache holds."""
_SPILL_BYTES, _SPILL_BYTES_A_SHARD = 16 << 20, 1 << 20
"""More would not make the pieces any quicker to read."""
_BYTES_A_WORD = 24
"""Of the vocabulary, besides its letters."""


class Batch(NamedTuple):
    blocks: list[StoredBlock]
    first_block: int
    first_word: int
    memories: Sequence[Hashable]


class Sending(NamedTuple):
    """What is the same for every task."""

    recipe: CorpusConfig
    findings: Sequence[Any]
    """Of each kind's tally."""
    words: pa.Array
    routing: Routing
    batches: list[Batch]
    sampled: range
    stretches: Longs
    listed: Listed | None
    """If the inputs are count files."""
    draft: Draft
    scratch: str
    room: TaskBudget


class Sent(NamedTuple):
    spills: list[ShuffleFile]
    counted: list[Any]
    receipts: list[FileInfo]
    held_out: list[ShuffleFile]

    def joined(self, later: "Sent", room: TaskBudget) -> "Sent":
        counted = [_sum(*each, room) for each in zip(self.counted, later.counted, strict=True)]
        tables = self.receipts + later.receipts, self.held_out + later.held_out
        return Sent(self.spills + later.spills, counted, *tables)


def _sum(one: Any, other: Any, room: TaskBudget) -> Any:
    """Of two things that a kind counted."""
    if one is None or other is None:
        return other if one is None else one
    room.check(one.bytes_to_add + other.bytes_to_add, "Adding up the counts of pairs")
    return one + other


def bytes_for_words(words: float, word_bytes: float) -> float:
    return 2 * (word_bytes + _BYTES_A_WORD * words)  # The other half is for the rows.


def make_room_for(words: pa.Array, runtime: Runtime) -> None:
    needed = bytes_for_words(len(words), words.nbytes)
    ensure_task_memory(runtime, needed, f"A vocabulary of {len(words):,} words", MAX_VOCAB_HINT)


def survey_block(task: Callable[[Tokens], Any], stored: StoredBlock, words: pa.Array) -> Any:
    [(_, tokens)] = read_tokens([stored], Vocabulary.of(words))
    return task(tokens)


def send_batch(job: Sending, number: int) -> Sent:
    batch, kinds, words = job.batches[number], job.recipe.templates, Vocabulary.of(job.words)
    memories, first_word = [*batch.memories], batch.first_word
    spiller, receipts, held_out = _Spiller(job, number), [], []
    subtotals: list[list[Any]] = [[] for _ in kinds]
    [nested] = (index for index, kind in enumerate(kinds) if kind.terms_type is NgramTerms)
    for at, (sentences, tokens) in enumerate(read_tokens(batch.blocks, words), batch.first_block):
        if job.listed:
            for rows in job.listed.rows(sentences, tokens.words, spiller.slice_rows):
                is_kept = (rows["word"] != UNKNOWN) | (not job.recipe.drop_unknown)
                spiller.add({name: column[is_kept] for name, column in rows.items()})
            continue
        place = BlockStart(at, first_word, at in job.sampled, tuple(memories))
        kept = tokens.words != UNKNOWN if job.recipe.drop_unknown else None
        held = in_stretches(job.stretches, first_word, sentences.lengths)
        block = CorpusBlock(place, sentences, tokens, words, {"word": tokens.words}, kept, held, {})
        if sentences.weights is not None:
            block.rows["count"] = np.repeat(sentences.weights, sentences.lengths + 1)
        for index, (kind, stack) in enumerate(zip(kinds, subtotals, strict=True)):
            if kind.in_use and index != nested:
                memories[index] = _read(kind, block, memories[index])
            if (counted := kind.count(block, job.findings[index])) is not None:
                while stack and stack[-1].bytes_to_add < 2 * counted.bytes_to_add:
                    counted = _sum(stack.pop(), counted, job.room)
                stack.append(counted)
        for rows in _slices(block, kinds[nested], memories[nested], spiller.slice_rows):
            spiller.add(rows)
        if held is not None:
            block = block._replace(predicted=held if kept is None else held & kept)
            slices = _slices(block, kinds[nested], memories[nested], spiller.slice_rows)
            path = files.join(job.scratch, f"held-out-{at}")
            held_out.append(ShuffleFile.write(path, [concatenate(list(slices))]))
        receipts += job.draft.write_all(block.tables)
        first_word += len(sentences.tokens)
        del sentences, tokens, block  # Before the next are read.
    spiller.spill()
    totals = [reduce(lambda a, b: _sum(a, b, job.room), each[::-1], None) for each in subtotals]
    return Sent(spiller.spills, totals, receipts, held_out)


def _read(kind: FeatureTemplate, block: CorpusBlock, memory: Hashable) -> Hashable:
    columns, memory = kind.read(block.tokens, memory)
    block.rows.update(columns)
    return memory


def _slices(
    block: CorpusBlock, nested: FeatureTemplate, memory: Hashable, size: int
) -> Iterator[Columns]:
    """The block's rows with their histories, which for a whole block could be far too large."""
    tokens = block.tokens
    for start in range(0, len(tokens.words), size):
        some = slice(start, start + size)
        sliced = tokens.part(some)
        histories, memory = nested.read(sliced, memory)
        others = {name: column[some] for name, column in block.rows.items()}
        rows = {"word": others["word"], **histories, **others}
        kept = None if block.predicted is None else np.flatnonzero(block.predicted[some])
        yield rows if kept is None else {name: column.take(kept) for name, column in rows.items()}


class _Spiller:
    def __init__(self, job: Sending, batch: int) -> None:
        self.spills: list[ShuffleFile] = []
        self._routing, self._path = job.routing, files.join(job.scratch, f"histories-{batch}")
        shards, task_bytes = job.routing.shards, job.room.task_bytes
        # An upload keeps copies of its own.
        share = task_bytes // (12 if files.is_url(job.scratch) else 5)
        self._most_bytes = min(max(_SPILL_BYTES, shards * _SPILL_BYTES_A_SHARD), share)
        slice_bytes = min(max(_SLICE_BYTES, shards * _SLICE_BYTES_A_SHARD), task_bytes // 40)
        self.slice_rows = slice_bytes // (4 * job.recipe.order)
        self._held: list[tuple[Columns, Longs]] = []
        self._bytes = 0

    def add(self, rows: Columns) -> None:
        self._held.append(self._routing.sort_by_shard(rows))
        self._bytes += sum(column.nbytes for column in rows.values())
        if self._bytes >= self._most_bytes:
            self.spill()

    def spill(self) -> None:
        if self._held:
            pieces = map(self._piece, range(self._routing.shards))
            self.spills.append(ShuffleFile.write(f"{self._path}-{len(self.spills)}", pieces))
        self._held, self._bytes = [], 0

    def _piece(self, shard: int) -> Columns:
        runs = [(rows, slice(starts[shard], starts[shard + 1])) for rows, starts in self._held]
        return {
            name: np.concatenate([rows[name][run] for rows, run in runs]) for name in runs[0][0]
        }
