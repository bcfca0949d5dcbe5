"""Merging back-off models into one model of ours, which has the words and n-grams of them all.

    p(w | c) = Σ share(m) · p_m(w | c)        if any model m lists the n-gram (c, w)
    p(w | c) = backoff(c) · p(w | c⁻)         otherwise, where c⁻ is c without its oldest word

The back-off makes each context sum to 1, though it only approximates the mixture for the words that
back off. This is how several ARPA files become one, and how a single one becomes a prior.

A word stays banned if every file gives -99 to its unigram and to each n-gram that ends in it.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.formats.arpa.parse_lines import ZERO_BACKOFF, ZERO_BELOW
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.container import CompiledFile
from daskmaxent.formats.compiled.list_ngrams import list_ngrams_after, lookup_backoffs
from daskmaxent.formats.compiled.write_ngrams import map_parts
from daskmaxent.formats.folder.partitions import SHARED_PARTITION, ModelSize, partition_name
from daskmaxent.formats.folder.parts import USUAL_PART_NGRAMS, estimate_largest_part
from daskmaxent.formats.stored_model import MODEL, StoredModel, backoff_description
from daskmaxent.objective.ngram.suffix_tree import NgramTree, build_tree
from daskmaxent.objective.terms import history_columns
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, open_draft
from daskmaxent.text.vocabulary import (
    ABSENT,
    END,
    START,
    UNKNOWN,
    WORD_COPIES,
    Vocabulary,
    vocabulary_tables,
)
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import sort_order

_MIN_PRIOR_PROBABILITY = 1e-30
"""In a prior, an n-gram that is less likely gets the probability of the rarest word."""
_ZERO = 1e-120  # This stands for a probability of 0, and is written as -99.
_MIN_UNLISTED_MASS = 1e-6
"""A context leaves this much to the words that it does not list. Less is lost in rounding."""
_START_SHARE = 0.02
"""About this share of the n-grams follow `<s>`, which has no probability to judge by."""
_ROW_BYTES = 90
_ROW_BYTES_PER_ORDER = 16
_BYTES_PER_WORD = 110


class InterpolationSource(NamedTuple):
    compiled: CompiledFile
    words: Vocabulary
    size: ModelSize
    share: float
    lacks_unknown: bool = False


def interpolation_bytes(sizes: Sequence[ModelSize]) -> tuple[int, int]:
    """Return the memory that `write_interpolated` holds throughout, and that each task needs."""
    counts, word_bytes = ModelSize.of_all(sizes)
    max_words = max(size.counts[0] for size in sizes)
    fixed_bytes = _BYTES_PER_WORD * max_words * len(sizes) + WORD_COPIES * word_bytes
    rows = estimate_largest_part(sum(counts)) + counts[0]
    return fixed_bytes, (_ROW_BYTES + _ROW_BYTES_PER_ORDER * len(counts)) * rows


def write_interpolated(
    sources: Sequence[InterpolationSource],
    path: str,
    title: str,
    budget: MemoryBudget,
    progress: Progress,
    keeps_zeros: bool,
) -> StoredModel:
    """Write the merged model as a temporary folder, to be read at once and then removed.

    A merged file `keeps_zeros`, so what every source forbids stays impossible. A prior does not,
    since its weights must be able to move.
    """
    for source in sources:
        source.compiled.verify()
    fixed_bytes, task_bytes = interpolation_bytes([source.size for source in sources])
    runtime = budget.runtime(fixed_bytes, task_bytes, title)
    merged = _MergedModel(sources, keeps_zeros)
    parts = merged.word_ranges(sum(sum(source.size.counts) for source in sources))
    show = progress.counter(title, max(len(parts), 1), "parts")
    file_infos = []
    counts_by_order = np.zeros(merged.order - 1, np.int64)
    follower_counts = []
    with open_draft(path, MODEL, durable=False) as draft:
        write = partial(merged.write_part, draft, parts)
        for file_info, by_order, by_last_word in map_parts(write, range(len(parts)), runtime, show):
            file_infos.append(file_info)
            counts_by_order += by_order
            follower_counts.append(by_last_word)
        words = merged.counted_vocabulary(follower_counts)
        tables = vocabulary_tables(words) | {SHARED_PARTITION: merged.unigram_table()}
        file_infos += draft.write_all(tables)
        description = backoff_description([len(words) - 1, *counts_by_order.tolist()], len(words))
        description["lacks_prefixes"] = True
        description["lacks_unknown"] = all(source.lacks_unknown for source in sources)
        draft.publish(file_infos, description)
    return StoredModel.open(path)


class _MappedSource(NamedTuple):
    """A source that is asked in the merged model's ids. Both maps take `ABSENT` to itself."""

    source: InterpolationSource
    to_merged: Ints
    from_merged: Ints  # A word that the source lacks is `UNKNOWN`.

    @classmethod
    def of(cls, source: InterpolationSource, to_merged: Ints, word_count: int) -> "_MappedSource":
        from_merged = np.append(np.full(word_count, UNKNOWN, np.int32), np.int32(ABSENT))
        from_merged[to_merged] = np.arange(len(to_merged))
        return cls(source, np.append(to_merged, np.int32(ABSENT)), from_merged)

    def weighted_probabilities(self, histories: IntRows, words: Ints) -> Floats:
        """Return share · p. A source gives nothing to a word that only the others know."""
        compiled = self.source.compiled
        source_words = self.from_merged[words]
        source_histories = self.from_merged[histories[: compiled.layout.order - 1]]
        log10 = lookup.score_ngrams(compiled.cells, source_words, source_histories)[0]
        is_covered = (source_words != UNKNOWN) | (words == UNKNOWN)
        return self.source.share * 10.0**log10 * is_covered

    def never_backs_off(self, contexts: IntRows) -> Bools:
        return lookup_backoffs(self.source.compiled.cells, self.from_merged[contexts]) < ZERO_BELOW


class _MergedModel:
    """It holds the unigrams. Longer n-grams are made in parts, by the history's last word."""

    def __init__(self, sources: Sequence[InterpolationSource], keeps_zeros: bool) -> None:
        self.order = max(source.compiled.layout.order for source in sources)
        self._keeps_zeros = keeps_zeros
        self._words = sources[0].words
        id_maps = []
        for source in sources:
            self._words, to_merged = self._words.extended(source.words)
            id_maps.append(to_merged)
        word_count = len(self._words)
        self._sources = [
            _MappedSource.of(source, to_merged, word_count)
            for source, to_merged in zip(sources, id_maps, strict=True)
        ]
        words = np.arange(word_count, dtype=np.int32)
        unigrams = self._mix(np.full((self.order - 1, word_count), ABSENT, np.int32), words)
        self._rarest = unigrams[unigrams > _MIN_PRIOR_PROBABILITY].min(initial=1)
        self._unigrams = self._floor(unigrams)
        self._unigrams[START] = 0
        self._unigrams /= self._unigrams.sum()

    def word_ranges(self, ngram_count: int) -> list[tuple[int, int]]:
        """Cut the vocabulary into parts, guessing that more n-grams follow a likelier word."""
        if self.order == 1:
            return []
        shares_so_far = np.cumsum(np.append(_START_SHARE, self._unigrams[END:]))
        part_of_word = shares_so_far * ngram_count // USUAL_PART_NGRAMS
        firsts = np.flatnonzero(np.diff(part_of_word, prepend=-1)).tolist()
        return list(pairwise([*firsts, len(self._words)]))

    def write_part(
        self, draft: Draft, word_ranges: list[tuple[int, int]], part: int
    ) -> tuple[FileInfo, Longs, Longs]:
        """Write the n-grams after a range of words. Also count them by order and by last word."""
        first, end = word_ranges[part]
        tree = self._build_tree(first, end)
        longer = slice(len(self._words), None)  # The tree's first features are the unigrams.
        contexts = tree.feature_context[longer]
        words = tree.feature_word[longer]
        histories = tree.context_words().take(contexts, axis=1)
        probs = self._floor(self._mix(histories, words))
        parent_probs = np.append(self._unigrams, probs)[tree.feature_parent[longer]]
        # backoff(c) = (1 - Σ p(w | c)) / (1 - Σ p(w | c⁻)), over the words that c lists
        unlisted = np.maximum(1 - np.bincount(contexts, probs), _MIN_UNLISTED_MASS)
        parent_unlisted = np.maximum(1 - np.bincount(contexts, parent_probs), _MIN_UNLISTED_MASS)
        backoff = (unlisted / parent_unlisted)[contexts]
        if self._keeps_zeros:
            backoff[self._never_backs_off(histories)] = ZERO_BACKOFF
        # exp(weight) = p(w | c) / (backoff(c) · p(w | c⁻))
        weights = np.log(probs / parent_probs) - np.log(backoff)
        table: Columns = dict(zip(history_columns(self.order), histories, strict=True))
        table |= {"word": words, "weight": weights}
        by_last_word = np.bincount(histories[0] - first, minlength=end - first)
        by_order = np.diff(tree.feature_levels)[1:]
        return draft.write(partition_name(part), table), by_order, by_last_word

    def unigram_table(self) -> Columns:
        """The median word gets a weight of 0, as a word that adaptation adds will."""
        weights = np.log(self._unigrams[END:])
        absent = dict.fromkeys(history_columns(self.order), np.full(len(weights), ABSENT, np.int32))
        words = np.arange(END, len(self._words), dtype=np.int32)
        return absent | {"word": words, "weight": weights - np.median(weights)}

    def counted_vocabulary(self, follower_counts: list[Longs]) -> Vocabulary:
        """Guess words' counts from the n-grams after them, to size an adapted model's shards."""
        if follower_counts:
            counts = np.concatenate(follower_counts) // max(self.order - 2, 1) + 1
        else:
            counts = np.ones(len(self._words))
        counts[END] = counts[START]  # Every sentence that starts also ends.
        counts[START] = 0
        return Vocabulary(self._words.symbols, counts.astype(np.int64), self._words.spellings)

    def _build_tree(self, first: int, end: int) -> NgramTree:
        """Gather every source's n-grams whose histories end in this range of words."""
        pieces = [np.empty((self.order, 0), np.int32)]
        for source, to_merged, _ in self._sources:
            last_words = np.flatnonzero((first <= to_merged) & (to_merged < end)).astype(np.int32)
            for histories, words, _, _ in list_ngrams_after(source.compiled, last_words):
                rows = np.full((self.order, len(words)), ABSENT, np.int32)
                rows[: len(histories)] = to_merged[histories]
                rows[-1] = to_merged[words]
                pieces.append(rows[:, words != START])
        rows = np.concatenate(pieces, axis=1)
        del pieces
        *columns, words = rows.take(sort_order(list(rows[:-1]), rows.shape[1]), axis=1)
        del rows
        return build_tree(columns, words, np.zeros(len(words)), len(self._words))[0]

    def _mix(self, histories: IntRows, words: Ints) -> Floats:
        return sum(source.weighted_probabilities(histories, words) for source in self._sources)  # type: ignore[return-value]

    def _floor(self, probabilities: Floats) -> Floats:
        if self._keeps_zeros:
            return np.where(probabilities > 10**ZERO_BELOW, probabilities, _ZERO)
        return np.where(probabilities > _MIN_PRIOR_PROBABILITY, probabilities, self._rarest)

    def _never_backs_off(self, histories: IntRows) -> Bools:
        """Mark the histories from which no source backs off, as in a grammar."""
        first, *others = self._sources
        never = first.never_backs_off(histories)
        for source in others:
            never[never] = source.never_backs_off(histories[:, never])
        return never
