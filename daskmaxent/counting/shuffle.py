"""The third stage of counting: turning tokens into rows, and sending each row to its shard.

A *row* is a token with its history. A task takes a *batch* of stored blocks, and writes their rows
to the files of `spills.py`. It also adds up whatever else the feature templates count in them.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_files.rows import CountFiles
from daskmaxent.counting.heldout_chunks import follows_heldout, heldout_mask
from daskmaxent.counting.spills import Spiller, SpillSpec
from daskmaxent.counting.stored_block import StoredBlock, read_tokens
from daskmaxent.features.template import BlockStart, CorpusBlock, FeatureTemplate
from daskmaxent.objective.terms import NgramTerms
from daskmaxent.runtime.budget import TaskBudget, balanced_slices
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.folder import Draft, FileInfo
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Longs

_BATCH_TOKENS = 8_000_000
_MIN_BATCH_TOKENS = 2_000_000
_BATCHES_PER_THREAD = 4
"""On a large cluster batches are smaller, so that the workers do not wait long for the last."""
# Each batch searches the vocabulary and writes a piece for each shard, so it grows with both.
_BATCH_TOKENS_PER_SHARD = 25_000
_BATCH_TOKENS_PER_WORD = 10
_BYTES_PER_WORD = 24
"""What a word of the vocabulary takes besides its letters."""


class BlockBatch(NamedTuple):
    blocks: list[StoredBlock]
    first_block: int
    first_word: int
    states: Sequence[Hashable]
    """Each template's state at the start, since a batch may begin inside a document."""


class BatchShuffleSpec(NamedTuple):
    """What is the same for every task."""

    config: CorpusConfig
    findings: Sequence[Any]
    """What each template's tally learnt from the sampled blocks."""
    symbols: pa.Array
    spilling: SpillSpec
    batches: list[BlockBatch]
    sampled_blocks: range
    heldout_bounds: Longs
    count_files: CountFiles | None
    draft: Draft
    budget: TaskBudget


class ShuffledBatches(NamedTuple):
    spills: list[ShuffleFile]
    template_counts: list[Any]
    """For each template, the sum of what its `count` gave, or None."""
    file_infos: list[FileInfo]
    heldout_files: list[ShuffleFile]

    def joined(self, later: "ShuffledBatches", budget: TaskBudget) -> "ShuffledBatches":
        pairs = zip(self.template_counts, later.template_counts, strict=True)
        return ShuffledBatches(
            self.spills + later.spills,
            [_add_counts(left, right, budget) for left, right in pairs],
            self.file_infos + later.file_infos,
            self.heldout_files + later.heldout_files,
        )


def shuffling_bytes(words: float, word_bytes: float) -> float:
    """Return what a task needs with a vocabulary of this size. Half of it is for the rows."""
    return 2 * (word_bytes + _BYTES_PER_WORD * words)


def run_on_block(function: Callable[[Tokens], Any], block: StoredBlock, symbols: pa.Array) -> Any:
    [(_, tokens)] = read_tokens([block], Vocabulary.of(symbols))
    return function(tokens)


def plan_batches(
    blocks: list[StoredBlock],
    config: CorpusConfig,
    vocabulary: Vocabulary,
    shards: int,
    budget: TaskBudget,
) -> Iterator[BlockBatch]:
    corpus_tokens = int(vocabulary.counts.sum())
    short_batch = max(corpus_tokens // (_BATCHES_PER_THREAD * budget.tasks), _MIN_BATCH_TOKENS)
    preferred_tokens = max(
        min(_BATCH_TOKENS, short_batch),
        _BATCH_TOKENS_PER_SHARD * shards,
        _BATCH_TOKENS_PER_WORD * len(vocabulary),
    )
    # A batch holds all its blocks' lists of words, in half of the task's memory.
    hashing_bytes = sum(block.hashing_bytes for block in blocks)
    max_tokens = corpus_tokens * budget.task_bytes // (2 * hashing_bytes) + 1
    sizes = [block.words + block.sentences for block in blocks]
    states = [template.initial_state(bos=True) for template in config.templates]
    # A block ends with a sentence, after which most templates start afresh. The cache does not,
    # but it counts nothing that depends on its state.
    carried = [
        (index, template)
        for index, template in enumerate(config.templates)
        if template.in_use and template.outlasts_sentence
        if states[index] is not None and template is not config.cache
    ]
    first_word = 0
    for span in balanced_slices(sizes, min(preferred_tokens, max_tokens), budget.tasks):
        batch = blocks[span]
        yield BlockBatch(batch, span.start, first_word, tuple(states))
        first_word += sum(block.words for block in batch)
        if carried and span.stop < len(blocks):
            # No state outlasts a document, so reading can begin where the last one does.
            last = max((n for n, block in enumerate(batch) if block.has_document_start), default=0)
            for _, tokens in read_tokens(batch[last:], vocabulary):
                for index, template in carried:
                    states[index] = template.read(tokens, states[index])[1]


def shuffle_batch(spec: BatchShuffleSpec, number: int) -> ShuffledBatches:
    batch = spec.batches[number]
    templates = spec.config.templates
    [ngram_index] = (n for n, template in enumerate(templates) if template.terms_type is NgramTerms)
    ngrams = templates[ngram_index]
    vocabulary = Vocabulary.of(spec.symbols)
    states = list(batch.states)
    first_word = batch.first_word
    spiller = Spiller(spec.spilling, f"histories-{number}", spec.spilling.group_bounds)
    slice_rows = spec.spilling.slice_rows
    stacks: list[list[Any]] = [[] for _ in templates]
    file_infos = []
    heldout_files = []
    numbered_blocks = enumerate(read_tokens(batch.blocks, vocabulary), batch.first_block)
    for block_number, (sentences, tokens) in numbered_blocks:
        if spec.count_files:
            for rows in spec.count_files.block_rows(sentences, tokens.words, slice_rows):
                is_kept = (rows["word"] != UNKNOWN) | (not spec.config.drop_unknown)
                spiller.add(take_rows(rows, is_kept))
            continue
        start = BlockStart(
            block_number,
            first_word,
            is_sampled=block_number in spec.sampled_blocks,
            follows_heldout=follows_heldout(spec.heldout_bounds, first_word),
        )
        predicted = tokens.words != UNKNOWN if spec.config.drop_unknown else None
        heldout = heldout_mask(spec.heldout_bounds, first_word, sentences.lengths)
        block = CorpusBlock(
            start, sentences, tokens, vocabulary, {"word": tokens.words}, predicted, heldout, {}
        )
        if sentences.weights is not None:
            block.rows["count"] = np.repeat(sentences.weights, sentences.lengths + 1)
        for index, template in enumerate(templates):
            if template.in_use and index != ngram_index:
                states[index] = _add_columns(template, block, states[index])
            _push_counts(stacks[index], template.count(block, spec.findings[index]), spec.budget)
        for rows in _row_slices(block, ngrams, states[ngram_index], slice_rows):
            spiller.add(rows)
        if heldout is not None:
            block = block._replace(predicted=heldout if predicted is None else heldout & predicted)
            slices = _row_slices(block, ngrams, states[ngram_index], slice_rows)
            path = files.join(spec.spilling.scratch, f"held-out-{block_number}")
            heldout_files.append(ShuffleFile.write(path, [concatenate(list(slices))]))
        file_infos += spec.draft.write_all(block.tables)
        first_word += len(sentences.tokens)
        del sentences, tokens, block  # Free them before the next are read.
    spiller.spill()
    add = partial(_add_counts, budget=spec.budget)
    template_counts = [reduce(add, reversed(stack), None) for stack in stacks]
    return ShuffledBatches(spiller.spills, template_counts, file_infos, heldout_files)


def _add_columns(template: FeatureTemplate, block: CorpusBlock, state: Hashable) -> Hashable:
    """Add the template's columns to the block's rows, and return its state after the block."""
    columns, state = template.read(block.tokens, state)
    block.rows.update(columns)
    return state


def _row_slices(
    block: CorpusBlock, ngrams: FeatureTemplate, state: Hashable, size: int
) -> Iterator[Columns]:
    """Yield the rows with their histories, which for a whole block could be far too large."""
    for first in range(0, len(block.tokens.words), size):
        span = slice(first, first + size)
        histories, state = ngrams.read(block.tokens.part(span), state)
        columns = take_rows(block.rows, span)
        rows = {"word": columns["word"], **histories, **columns}
        kept = None if block.predicted is None else np.flatnonzero(block.predicted[span])
        yield rows if kept is None else {name: column.take(kept) for name, column in rows.items()}


def _add_counts(left: Any, right: Any, budget: TaskBudget) -> Any:
    """Add two results of a template's `count`, either of which may be None."""
    if left is None or right is None:
        return right if left is None else left
    budget.check(left.bytes_to_add + right.bytes_to_add, "Adding up the counts of pairs")
    return left + right


def _push_counts(stack: list[Any], counts: Any, budget: TaskBudget) -> None:
    """Gather a template's counts. Those of like size are added at once, as in a merge sort."""
    if counts is not None:
        while stack and stack[-1].bytes_to_add < 2 * counts.bytes_to_add:
            counts = _add_counts(stack.pop(), counts, budget)
        stack.append(counts)
