"""An ARPA file as a source for the compiler: an external sort by the last words of each history.

Tasks parse the lines into *rows*, and shuffle those into *parts* in a scratch file. A row is a
history from its last word back, a word, and the bits of a float. A line gives a row for its
probability. If it has a back-off it gives another, in which its n-gram is the history and the word
is `<s>`, which is never predicted.
"""

import math
from collections import Counter
from contextlib import closing
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.formats.arpa.parse_lines import ParsedNgrams, parse_lines
from daskmaxent.formats.arpa.read_sections import ArpaSections, SectionChunks
from daskmaxent.formats.arpa.read_unigrams import number_words, read_unigrams, unigram_bytes
from daskmaxent.formats.compiled.word_hash import lookup_ids
from daskmaxent.formats.compiled.write_ngrams import ScoredTree, SharedScores
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.objective.ngram.suffix_tree import NgramTree, build_tree
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage.decoding import LineChunk
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.hashing import mix, slot_of
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import sort_order, starts_of

_SPLIT_WORDS = 64  # The likeliest words are split. No other ends many histories, so parts are even.
_MIN_PART_ROWS = 1 << 15
_USUAL_PART_ROWS = 1 << 20
_MAX_PARTS = 50_000
_LARGEST_PART_SHARE = 0.02
_UNEVENNESS = 3  # The plan lets the largest part be this many times the mean.
_CHUNK_BYTES_PER_PART = 1 << 15
"""A task parses this much text for each part, so that the piece it writes is worth a read."""
_MAX_CHUNK_BYTES = 64 << 20
_MEMORY_PER_CHUNK_BYTE = 24  # This counts a chunk in a task, one that waits for it, and a result.
_BIGRAM_BYTES = 120
# A row ends with these two columns.
_WORD_COLUMN = -2
_VALUE_COLUMN = -1


class _ShuffledChunk(NamedTuple):
    length: int
    ngram_count: int
    positive_count: int  # So many lines have a log10 probability above 0.
    offsets: Longs  # Part p's piece lies from `offsets[p]` to `offsets[p + 1]` in the scratch file.
    split_bigrams: IntRows  # These rows go to no part, since all the parts share them.


class ArpaSource:
    """The `NgramSource` of an ARPA file, which it reads to the end when it is made.

    `runtime` has as many threads as there is memory for, given the size of the parts.
    """

    def __init__(
        self, sections: ArpaSections, spool: Spool, budget: MemoryBudget, progress: Progress
    ) -> None:
        self._sections = sections
        self._spool = spool
        self._budget = budget
        self._what = f"Reading {sections.name}"
        self.order = len(sections.counts)
        self._row_bytes = 130 + 12 * self.order  # A task takes this for each row of its part.
        self._missing_bigrams: dict[int, Longs] = {}
        unigram_chunks, size, longer_chunks = read_unigrams(sections, budget)
        self._plan_parts(size)
        self._shuffle_file(unigram_chunks, self._join_chunks(longer_chunks), progress)
        self._fit_threads()

    def _plan_parts(self, size: ModelSize) -> None:
        """Choose the number of parts, each of which has every word's unigram too."""
        word_count, *longer_counts = size.counts
        row_count = sum(longer_counts) + sum(size.counts[:-1])
        self._fixed_bytes = unigram_bytes(size)
        task_bytes = self._row_bytes * (word_count + min(row_count, _MIN_PART_ROWS))
        # The true sizes are known only once the whole file is read, so a refusal allows for more.
        likely_rows = min(row_count, max(_LARGEST_PART_SHARE * row_count, _USUAL_PART_ROWS / 2))
        likely_bigrams = min(sum(longer_counts[:1]) / 2, _SPLIT_WORDS * word_count)
        likely_bytes = self._row_bytes * (word_count + likely_rows) + _BIGRAM_BYTES * likely_bigrams
        advised = self._fixed_bytes + likely_bytes
        self.runtime = self._budget.runtime(self._fixed_bytes, task_bytes, self._what, advised)
        thread_bytes = self._budget.free_bytes(self._fixed_bytes) / self.runtime.threads
        max_rows = thread_bytes / self._row_bytes - word_count
        mean_rows = max(min(max_rows / _UNEVENNESS, _USUAL_PART_ROWS), 1)
        part_count = max(math.ceil(row_count / mean_rows), 1)
        self.part_count = min(part_count, _MAX_PARTS) if self.order > 1 else 0

    def _join_chunks(self, chunks: SectionChunks) -> SectionChunks:
        """Join the chunks of each section, up to the size for a task."""
        thread_bytes = self._budget.free_bytes(self._fixed_bytes) // self.runtime.threads
        max_bytes = min(_MAX_CHUNK_BYTES, thread_bytes // _MEMORY_PER_CHUNK_BYTE)
        wanted_bytes = min(_CHUNK_BYTES_PER_PART * self.part_count, max_bytes)
        held: list[LineChunk] = []
        held_length = held_bytes = 0
        for length, lines in chain(chunks, [(0, LineChunk(b"", 0))]):
            if held and (length != held_length or held_bytes >= wanted_bytes):
                yield held_length, LineChunk(b"".join(c.text for c in held), held[0].first_line)
                held = []
                held_bytes = 0
            held.append(lines)
            held_length = length
            held_bytes += len(lines.text)

    def _shuffle_file(
        self, unigram_chunks: list[ParsedNgrams], longer_chunks: SectionChunks, progress: Progress
    ) -> None:
        """Number the words, and write all the rows. It empties `unigram_chunks`."""
        name = self._sections.name
        counts = Counter({1: sum(len(chunk.line) for chunk in unigram_chunks)})
        positive_count = sum(int(np.count_nonzero(chunk.log10 > 0)) for chunk in unigram_chunks)
        self.unigrams = number_words(unigram_chunks, name)
        unigram_chunks.clear()
        self.word_count = len(self.unigrams.vocabulary)
        self.split_count = min(_SPLIT_WORDS, self.word_count) if self.order > 1 else 0
        self.split = SplitContexts.of_first_words(self.split_count)

        # The unigrams give rows only for their back-offs.
        ids = np.arange(self.word_count if self.part_count else 0, dtype=np.int32)[:, None]
        shuffled = [self._shuffle_ngrams(ids, np.empty(0), self.unigrams.backoff[: len(ids)])]
        results: Any = self.runtime.map(self._shuffle_lines, longer_chunks)
        stated_total = sum(self._sections.counts)
        show = progress.counter("Reading", max(stated_total, 1), "n-grams", later=1)
        with closing(results):
            for chunk in results:
                shuffled.append(chunk)
                counts[chunk.length] += chunk.ngram_count
                positive_count += chunk.positive_count
                show(min(counts.total(), stated_total))
        self.counts = [counts[length] for length in range(1, self.order + 1)]
        self._warn_of_header()
        if positive_count:
            warn(f"{name} has {positive_count:,} positive log probabilities, taken as 0.")

        self._offsets = np.stack([chunk.offsets for chunk in shuffled])
        bigrams = np.concatenate([chunk.split_bigrams for chunk in shuffled])
        keys = Pairs(bigrams[:, 0], bigrams[:, _WORD_COLUMN]).keys()
        self._bigram_keys, first_rows = np.unique(keys, return_index=True)
        self._bigram_log10 = bigrams[first_rows, _VALUE_COLUMN].view(np.float32).astype(float)
        self.has_repeats = self.unigrams.has_repeats or len(bigrams) > len(first_rows)
        """Repeats within a part are found only when that part is scored."""

    def _warn_of_header(self) -> None:
        stated_and_true = zip(self._sections.counts, self.counts, strict=True)
        differences = [
            f"{stated:,} {length}-grams, and there are {count:,}"
            for length, (stated, count) in enumerate(stated_and_true, 1)
            if stated != count
        ]
        if differences:
            warn(
                f"{self._sections.name}: the header lists {'; '.join(differences)}. The lines are "
                "used as they are. If the file was not edited on purpose, copy it again."
            )

    def _fit_threads(self) -> None:
        """Choose the threads again, from the true size of the largest part."""
        largest_part_bytes = int(np.diff(self._offsets).sum(axis=0).max(initial=0))
        row_count = largest_part_bytes // (4 * (self.order + 1))
        task_bytes = self._row_bytes * (row_count + self.word_count)
        shared_bytes = self._offsets.nbytes + _BIGRAM_BYTES * len(self._bigram_keys)
        # With more memory the parts will be larger, by up to 1 / _UNEVENNESS of it.
        advised_bytes = self._fixed_bytes + (shared_bytes + task_bytes) / (1 - 1 / _UNEVENNESS)
        fixed_bytes = self._fixed_bytes + shared_bytes
        self.runtime = self._budget.runtime(fixed_bytes, task_bytes, self._what, advised_bytes)

    def _shuffle_lines(self, length: int, lines: LineChunk) -> _ShuffledChunk:
        parsed = parse_lines(lines, length, self._sections)
        words = parsed.words.tobytes()
        ids = lookup_ids(self.unigrams.file_word_hash, words, ABSENT)
        unlisted = np.flatnonzero(ids == ABSENT)
        if len(unlisted):
            first = unlisted[0]
            word = words.split(b"\n", first + 1)[first].decode()[:60]
            line = lines.first_line + parsed.line[first // length]
            raise self._sections.line_error(line, f"the word {word!r} is not among the unigrams")
        backoff = parsed.backoff if length < self.order else np.empty(0)
        return self._shuffle_ngrams(ids.reshape(-1, length)[:, ::-1], parsed.log10, backoff)

    def _shuffle_ngrams(self, ngrams: IntRows, log10: Floats, backoff: Floats) -> _ShuffledChunk:
        """`ngrams` has the last word first. Either of the other arrays may be empty."""
        rows = self._make_rows(ngrams, log10, backoff)
        older = rows[:, 1] if self.order > 2 else np.full(len(rows), ABSENT)
        is_split = rows[:, 0] < self.split_count
        keys = Pairs(rows[:, 0], np.where(is_split, older + 1, 0)).keys().view(np.uint64)
        parts = slot_of(mix(np.uint64(0), keys).view(np.int64), self.part_count).astype(np.uint16)
        parts[is_split & (older == ABSENT)] = self.part_count  # The shared rows sort last.
        rows = rows.take(np.argsort(parts, kind="stable"), axis=0)
        starts = starts_of(parts, self.part_count + 1)[:-1]
        local, shared = rows[: starts[-1]], rows[starts[-1] :]
        offsets = self._spool.append([local])[0] + starts * 4 * (self.order + 1)
        bigrams = shared[shared[:, _WORD_COLUMN] != START]
        positive_count = int(np.count_nonzero(log10 > 0))
        return _ShuffledChunk(ngrams.shape[1], len(log10), positive_count, offsets, bigrams)

    def _make_rows(self, ngrams: IntRows, log10: Floats, backoff: Floats) -> IntRows:
        length = ngrams.shape[1]
        predicted = np.flatnonzero(ngrams[: len(log10), 0] != START)
        with_backoff = np.flatnonzero(backoff)
        rows = np.full((len(predicted) + len(with_backoff), self.order + 1), ABSENT, np.int32)
        probability_rows, backoff_rows = rows[: len(predicted)], rows[len(predicted) :]
        probability_rows[:, : length - 1] = ngrams[predicted, 1:]
        probability_rows[:, _WORD_COLUMN] = ngrams[predicted, 0]
        backoff_rows[:, :length] = ngrams[with_backoff]
        backoff_rows[:, _WORD_COLUMN] = START
        values = [np.minimum(log10[predicted], 0), backoff[with_backoff]]
        rows[:, _VALUE_COLUMN] = np.concatenate(values, dtype=np.float32).view(np.int32)
        return rows

    def score_part(self, part: int) -> ScoredTree:
        data = self._spool.read(self._offsets[:, part : part + 2].tolist())
        columns = data.view(np.int32).reshape(-1, self.order + 1).T.copy()
        del data
        order = sort_order(list(columns[:_WORD_COLUMN]), columns.shape[1])
        for column in columns:
            column[:] = column.take(order)
        *histories, words, bits = columns
        tree, matches = build_tree(histories, words, np.zeros(len(words)), self.word_count)
        # The values are assigned in reverse, so that of repeated lines the first stays.
        log10 = np.full(len(tree.feature_word), np.nan)
        log10[matches.feature[::-1]] = bits.view(np.float32)[::-1]
        if np.count_nonzero(~np.isnan(log10)) < len(words):
            self.has_repeats = True
        backoff = np.zeros(len(tree.context_parent))
        backoff_rows = np.flatnonzero(words == START)[::-1]
        backoff[matches.context[backoff_rows]] = bits[backoff_rows].view(np.float32)
        del columns, histories, words, bits, matches
        self._missing_bigrams[part] = self._fill_shared(tree, log10, backoff)
        # A missing suffix gets the probability that backing off gives it.
        for first, end in pairwise(tree.feature_levels[1:]):
            missing = first + np.flatnonzero(np.isnan(log10[first:end]))
            parent_log10 = log10[tree.feature_parent[missing]]
            log10[missing] = parent_log10 + backoff[tree.feature_context[missing]]
        log10[tree.feature_word == START] = 0
        last_words = tree.context_word[: tree.context_levels[2]]
        return ScoredTree(tree, log10, backoff, 1 + last_words[last_words < self.split_count])

    def _fill_shared(self, tree: NgramTree, log10: Floats, backoff: Floats) -> Longs:
        """Fill in the unigrams and the split words' bigrams. Return the keys of any such bigrams
        that the part needs and the file lacks."""
        log10[: self.word_count] = self.unigrams.log10
        one_word_contexts = slice(*tree.context_levels[1:3])
        backoff[one_word_contexts] = self.unigrams.backoff[tree.context_word[one_word_contexts]]
        bigrams = slice(*tree.feature_levels[1:3])
        last: Ints = tree.context_word[tree.feature_context[bigrams]]
        words = tree.feature_word[bigrams]
        shared = np.flatnonzero((last < self.split_count) & (words != START))
        keys = Pairs(last[shared], words[shared]).keys()
        indices = np.searchsorted(self._bigram_keys, keys)
        is_listed = indices < np.searchsorted(self._bigram_keys, keys, side="right")
        log10[bigrams][shared[is_listed]] = self._bigram_log10[indices[is_listed]]
        return keys[~is_listed]

    def score_shared(self) -> SharedScores:
        unigrams = self.unigrams
        missing = np.concatenate([self._bigram_keys[:0], *self._missing_bigrams.values()])
        missing = np.unique(missing)
        last, words = Pairs.from_keys(missing)
        backed_off = unigrams.log10[words] + unigrams.backoff[last]
        keys = np.concatenate([self._bigram_keys, missing])
        order = np.argsort(keys, kind="stable")
        log10 = np.concatenate([self._bigram_log10, backed_off])[order]
        last, words = Pairs.from_keys(keys[order])
        backoffs = np.append(0.0, unigrams.backoff[: self.split_count])
        return SharedScores(unigrams.log10, backoffs, Pairs(1 + last, words), log10)
