"""An ARPA file as the parts of a trie: an external sort by the last words of each history.

A *row* is a history from its last word back, a word, and the bits of a number. A line gives a row
for its probability. If it has a back-off it gives another, in which its n-gram is the history and
the word is `<s>`, which is never predicted.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.formats.arpa.parse_lines import ParsedNgrams, parse
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.arpa.read_unigrams import number_words
from daskmaxent.formats.compiled.word_hash import lookup_ids
from daskmaxent.formats.compiled.write_ngrams import ScoredTree, SharedScores
from daskmaxent.objective.ngram.suffix_tree import NgramTree, build_tree
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.storage.decoding import LineChunk
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import sort_order, starts_of

_SPLIT_WORDS = 64
"""The likeliest words. No other ends many histories, so hashing makes even parts."""
_LEAST_PART_ROWS, _USUAL_PART_ROWS, _MOST_PARTS = 1 << 15, 1 << 20, 50_000
_LARGEST_PART_SHARE = 0.02
_UNEVENNESS = 3
_RUN_BYTES, _LONGEST_RUN_BYTES = 1 << 15, 64 << 20
"""A run of text has the first for each part, so that pieces are worth a read."""
_RUN_COST = 24
"""The memory for a byte of a run: in a task, waiting for one, and as its result."""
_WORD_BYTES, _LINE_COPIES, _BIGRAM_BYTES = 160, 5, 120


class _Sent(NamedTuple):
    length: int
    ngrams: int
    positive: int
    offsets: Longs
    """Of its piece for each part."""
    shared: IntRows
    """The rows of split words' bigrams."""


def _vocabulary_bytes(size: ModelSize) -> int:
    return _WORD_BYTES * size.counts[0] + _LINE_COPIES * size.word_bytes


def read_unigrams(
    sections: ArpaSections, budget: MemoryBudget
) -> tuple[list[ParsedNgrams], ModelSize, Iterator[tuple[int, LineChunk]]]:
    """With the model's size, and the other sections. Unigrams that cannot fit are only counted."""
    unigrams = []
    words = line_bytes = 0
    chunks = iter(sections)
    for length, lines in chunks:
        if length > 1:
            chunks = chain([(length, lines)], chunks)
            break
        run = parse(lines, 1, sections)
        words += len(run.line)
        line_bytes += len(lines.text)
        if budget.allows(_vocabulary_bytes(ModelSize([words], line_bytes)), 0):
            unigrams.append(run)
    return unigrams, ModelSize([words, *sections.counts[1:]], line_bytes), chunks


class ArpaSource:
    """A `Source`. `runtime` has as many threads as its parts leave room for."""

    def __init__(
        self, sections: ArpaSections, spool: Spool, budget: MemoryBudget, progress: Progress
    ) -> None:
        self._sections = sections
        self._spool = spool
        self._budget = budget
        self._what = f"Reading {sections.name}"
        self.order = len(sections.counts)
        self._row_bytes = 130 + 12 * self.order
        self._missing: dict[int, Longs] = {}
        self.repeated: dict[int, int] = {}
        unigrams, size, longer = read_unigrams(sections, budget)
        self._plan(size)
        self._read(unigrams, self._runs(longer), progress)

    def _plan(self, size: ModelSize) -> None:
        """Choose the parts, each of which has every word's unigram too."""
        words, *longer = size.counts
        rows = sum(longer) + sum(size.counts[:-1])
        self._fixed = _vocabulary_bytes(size)
        task = self._row_bytes * (words + min(rows, _LEAST_PART_ROWS))
        # The true sizes are known only once the whole file is read, so a refusal allows for more.
        likely_rows = min(rows, max(_LARGEST_PART_SHARE * rows, _USUAL_PART_ROWS / 2))
        likely_bigrams = min(sum(longer[:1]) / 2, _SPLIT_WORDS * words)
        advised = self._row_bytes * (words + likely_rows) + _BIGRAM_BYTES * likely_bigrams
        self.runtime = self._budget.runtime(self._fixed, task, self._what, self._fixed + advised)
        most = self._budget.free_bytes(self._fixed) / self.runtime.threads / self._row_bytes - words
        parts = math.ceil(rows / max(min(most / _UNEVENNESS, _USUAL_PART_ROWS), 1))
        self.parts = min(max(parts, 1), _MOST_PARTS) if self.order > 1 else 0

    def _runs(self, chunks: Iterator[tuple[int, LineChunk]]) -> Iterator[tuple[int, LineChunk]]:
        task_bytes = self._budget.free_bytes(self._fixed) // self.runtime.threads
        size = min(_RUN_BYTES * self.parts, _LONGEST_RUN_BYTES, task_bytes // _RUN_COST)
        held: list[LineChunk] = []
        before = total = 0
        for length, lines in chain(chunks, [(0, LineChunk(b"", 0))]):
            if held and (length != before or total >= size):
                yield before, LineChunk(b"".join(each.text for each in held), held[0].first_line)
                held, total = [], 0
            held.append(lines)
            before, total = length, total + len(lines.text)

    def _read(
        self, first: list[ParsedNgrams], runs: Iterator[tuple[int, LineChunk]], progress: Progress
    ) -> None:
        sections = self._sections
        counts = Counter({1: sum(len(run.line) for run in first)})
        positive = sum(int(np.count_nonzero(run.log10 > 0)) for run in first)
        self.unigrams = number_words(first, sections.name)
        first.clear()
        self.words, self.repeated[-1] = len(self.unigrams.words), self.unigrams.repeated
        self.split = min(_SPLIT_WORDS, self.words) if self.order > 1 else 0
        ids = np.arange(self.words if self.parts else 0, dtype=np.int32)[:, None]
        sent = [self._send(ids, np.empty(0), self.unigrams.backoff[: len(ids)])]
        results: Any = self.runtime.map(self._send_lines, runs)
        show = progress.counter("Reading", max(sum(sections.counts), 1), "n-grams", later=1)
        with closing(results):
            for done in results:
                sent.append(done)
                counts[done.length] += done.ngrams
                show(min(counts.total(), sum(sections.counts)))
        self.counts = [counts[length] for length in range(1, self.order + 1)]
        self._warn_of_header()
        if positive := positive + sum(done.positive for done in sent):
            warn(f"{sections.name} has {positive:,} positive log probabilities, taken as 0.")
        self._offsets = np.stack([done.offsets for done in sent])
        shared = np.concatenate([done.shared for done in sent])
        self._keys, firsts = np.unique(Pairs(shared[:, 0], shared[:, -2]).keys(), return_index=True)
        self._bigrams = shared[firsts, -1].view(np.float32).astype(float)
        self.repeated[-1] += len(shared) - len(firsts)
        self._fit_threads()

    def _warn_of_header(self) -> None:
        pairs = enumerate(zip(self._sections.counts, self.counts, strict=True), 1)
        differences = [
            f"{stated:,} {length}-grams, and there are {count:,}"
            for length, (stated, count) in pairs
            if stated != count
        ]
        if differences:
            warn(
                f"{self._sections.name}: the header lists {'; '.join(differences)}. The lines are "
                "used as they are. If the file was not edited on purpose, copy it again."
            )

    def _fit_threads(self) -> None:
        rows = np.diff(self._offsets).sum(axis=0).max(initial=0) // (4 * (self.order + 1))
        task = self._row_bytes * (int(rows) + self.words)
        shared = self._offsets.nbytes + _BIGRAM_BYTES * len(self._keys)
        # With more memory the parts will be larger, by up to this share of it.
        advised = self._fixed + (shared + task) / (1 - 1 / _UNEVENNESS)
        self.runtime = self._budget.runtime(self._fixed + shared, task, self._what, advised)

    def _send_lines(self, length: int, lines: LineChunk) -> _Sent:
        found = parse(lines, length, self._sections)
        ids = lookup_ids(self.unigrams.file_lexicon, words := found.words.tobytes(), ABSENT)
        if len(unknown := np.flatnonzero(ids == ABSENT)):
            word = words.split(b"\n", unknown[0] + 1)[unknown[0]].decode()[:60]
            line = lines.first_line + found.line[unknown[0] // length]
            raise self._sections.fault(line, f"the word {word!r} is not among the unigrams")
        backoff = found.backoff if length < self.order else np.empty(0)
        return self._send(ids.reshape(-1, length)[:, ::-1], found.log10, backoff)

    def _send(self, ngrams: IntRows, log10: Floats, backoff: Floats) -> _Sent:
        """`ngrams` has the last word first."""
        length, predicted = ngrams.shape[1], np.flatnonzero(ngrams[: len(log10), 0] != START)
        backing, count = np.flatnonzero(backoff), len(predicted)
        rows = np.full((count + len(backing), self.order + 1), ABSENT, np.int32)
        rows[:count, : length - 1], rows[:count, -2] = ngrams[predicted, 1:], ngrams[predicted, 0]
        rows[count:, :length], rows[count:, -2] = ngrams[backing], START
        numbers = np.concatenate([np.minimum(log10[predicted], 0), backoff[backing]], dtype="f4")
        rows[:, -1] = numbers.view(np.int32)
        older = rows[:, 1] if self.order > 2 else np.full(len(rows), ABSENT)
        is_split = rows[:, 0] < self.split
        keys = Pairs(rows[:, 0], np.where(is_split, older + 1, 0)).keys()
        parts = slot_of(keys ^ keys >> 29, self.parts).astype("u2")
        parts[is_split & (older == ABSENT)] = self.parts
        rows = rows.take(np.argsort(parts, kind="stable"), axis=0)
        starts = starts_of(parts, self.parts + 1)[:-1]
        offsets = self._spool.append([rows[: starts[-1]]])[0] + starts * 4 * (self.order + 1)
        shared = rows[starts[-1] :]
        positive = int(np.count_nonzero(log10 > 0))
        return _Sent(length, len(log10), positive, offsets, shared[shared[:, -2] != START])

    def part(self, number: int) -> ScoredTree:
        """A missing suffix gets the probability that backing off gives it."""
        data = self._spool.read(self._offsets[:, number : number + 2].tolist())
        rows = data.view(np.int32).reshape(-1, self.order + 1).T.copy()
        del data
        order = sort_order(list(rows[:-2]), rows.shape[1])
        for column in rows:
            column[:] = column.take(order)
        *histories, words, bits = rows
        tree, matches = build_tree(histories, words, np.zeros(len(words)), self.words)
        log10 = np.full(len(tree.feature_word), np.nan)
        log10[matches.feature[::-1]] = bits.view(np.float32)[::-1]  # Of repeats, the first stays.
        self.repeated[number] = len(words) - int(np.count_nonzero(~np.isnan(log10)))
        backoff, backing = np.zeros(len(tree.context_parent)), np.flatnonzero(words == START)[::-1]
        backoff[matches.context[backing]] = bits[backing].view(np.float32)
        del rows, histories, words, bits, matches
        self._missing[number] = self._fill_trunk(tree, log10, backoff)
        for first, end in pairwise(tree.feature_levels[1:]):
            missing = first + np.flatnonzero(np.isnan(log10[first:end]))
            inherited = log10[tree.feature_parent[missing]]
            log10[missing] = inherited + backoff[tree.feature_context[missing]]
        log10[tree.feature_word == START] = 0
        return ScoredTree(tree, log10, backoff)

    def _fill_trunk(self, tree: NgramTree, log10: Floats, backoff: Floats) -> Longs:
        """Returns the keys of the split words' bigrams that the part needs and the file lacks."""
        roots, bigrams = slice(*tree.context_levels[1:3]), slice(*tree.feature_levels[1:3])
        log10[: self.words] = self.unigrams.log10
        backoff[roots] = self.unigrams.backoff[tree.context_word[roots]]
        last: Ints = tree.context_word[tree.feature_context[bigrams]]
        shared = np.flatnonzero((last < self.split) & (tree.feature_word[bigrams] != START))
        keys = Pairs(last[shared], tree.feature_word[bigrams][shared]).keys()
        places = np.searchsorted(self._keys, keys)
        is_listed = places < np.searchsorted(self._keys, keys, side="right")
        log10[bigrams][shared[is_listed]] = self._bigrams[places[is_listed]]
        return keys[~is_listed]

    def trunk(self) -> SharedScores:
        unigrams, backoff = self.unigrams.log10, self.unigrams.backoff
        missing = np.unique(np.concatenate([self._keys[:0], *self._missing.values()]))
        last, word = Pairs.from_keys(missing)
        order = np.argsort(keys := np.concatenate([self._keys, missing]), kind="stable")
        log10 = np.concatenate([self._bigrams, unigrams[word] + backoff[last]])[order]
        return SharedScores(unigrams, backoff[: self.split], Pairs.from_keys(keys[order]), log10)
