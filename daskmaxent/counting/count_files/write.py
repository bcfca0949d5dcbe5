"""Writing a prepared corpus as a count file, like that of SRILM's `ngram-count -write`.

Each n-gram of each order has one line: its words, a tab and its count. The unigrams come first,
then the n-grams of split contexts, which lie in several shards, and then each shard's own.
The orders go up to the corpus's, and the counts of all topics are added together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import histories_of
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage.arrow import format_floats, format_phrases, from_numpy, tsv_bytes
from daskmaxent.storage.outputs import open_output
from daskmaxent.text.vocabulary import ABSENT, END, START, WORD_COPIES
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.progress import Progress

_LINES_AT_ONCE = 1 << 16
_TREE_BYTES_PER_FILE_BYTE = 30
_FORMATTING_BYTES_PER_WORD = 64


class _Ngrams(NamedTuple):
    histories: IntRows
    """A column for each n-gram, with the newest word first. `ABSENT` fills up a short one."""
    words: Ints
    counts: Floats


def write_counts(
    prepared: PreparedCorpus,
    spellings: pa.Array,
    output: str,
    memory: int | None,
    progress: Progress,
) -> None:
    """`spellings` is the vocabulary as it is to be written."""
    largest_shard = max(map(prepared.shard_bytes, range(prepared.shards)))
    held_bytes = _TREE_BYTES_PER_FILE_BYTE * largest_shard + WORD_COPIES * spellings.nbytes
    task_bytes = _FORMATTING_BYTES_PER_WORD * prepared.config.order * _LINES_AT_ONCE
    runtime = MemoryBudget.of(memory).runtime(held_bytes, task_bytes, f"Exporting {prepared.path}")
    with (
        progress.stage("write", f"Writing {output}"),
        open_output(output, runtime.threads, _TREE_BYTES_PER_FILE_BYTE * prepared.size) as file,
    ):
        batches = (
            (ngrams, spellings) for ngrams in _list_ngrams(prepared, len(spellings), progress)
        )
        for lines in runtime.map(_format_lines, batches):
            file.write(lines)
    progress.note("Done")


def _list_ngrams(
    prepared: PreparedCorpus, word_count: int, progress: Progress
) -> Iterator[_Ngrams]:
    history_length = prepared.config.order - 1
    split = SplitContexts.from_table(prepared.read("split_contexts")).up_to(history_length)
    unigram_counts = np.zeros(word_count)
    for number in range(prepared.shards):
        rows = prepared.read(shard_name(number))
        unigram_counts += np.bincount(rows["word"], rows["count"], word_count)
    unigram_counts[START] = unigram_counts[END]  # Each sentence that ends has begun.
    split_histories = split.histories(history_length)
    no_context = np.zeros(word_count, np.int32)
    yield from _in_batches(split_histories, no_context, np.arange(word_count), unigram_counts)

    contexts, words, counts = prepared.read("split_ngrams").values()
    yield from _in_batches(split_histories, contexts, words, counts)

    show = progress.counter("Writing", prepared.shards, "shards")
    for number in range(prepared.shards if history_length else 0):
        rows = prepared.read(shard_name(number))
        tree, _ = build_tree(histories_of(rows), rows["word"], rows["count"], word_count)
        del rows
        histories = tree.context_words()
        _, older = split.longest(list(histories), histories.shape[1])
        is_shared_context = older == ABSENT  # Its n-grams were yielded above.
        tree.feature_count[is_shared_context.take(tree.feature_context)] = 0
        yield from _in_batches(
            histories, tree.feature_context, tree.feature_word, tree.feature_count
        )
        show(number + 1)


def _in_batches(
    histories: IntRows, contexts: Ints, words: Ints, counts: Floats
) -> Iterator[_Ngrams]:
    """Yield the n-grams that occur. `histories` has a column for each context."""
    for first in range(0, len(words), _LINES_AT_ONCE):
        chosen = first + np.flatnonzero(counts[first : first + _LINES_AT_ONCE] > 0)
        yield _Ngrams(histories.take(contexts[chosen], axis=1), words[chosen], counts[chosen])


def _format_lines(ngrams: _Ngrams, spellings: pa.Array) -> bytes:
    lengths = np.count_nonzero(ngrams.histories != ABSENT, axis=0)
    by_length = []
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)
        oldest_first = [*ngrams.histories[:length, rows][::-1], ngrams.words[rows]]
        counts = _format_counts(ngrams.counts[rows])
        by_length.append(tsv_bytes(format_phrases(spellings, oldest_first), counts))
    return b"".join(by_length)


def _format_counts(counts: Floats) -> pa.Array:
    """SRILM reads a fraction or an exponent only with -float-counts."""
    if counts.max() < 2**63 and not (counts % 1).any():
        return from_numpy(counts.astype(np.int64)).cast(pa.large_string())
    return format_floats(counts)
