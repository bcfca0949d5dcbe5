"""A corpus's size, in the few numbers on which its need of memory depends.

They come from the vocabulary. If even that does not fit, they are estimated from a sample of the
distinct words.

The memory that training takes, by what it is for. The figures count the arrays' bytes.
"""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.tokenize import StoredBlock, counting_bytes
from daskmaxent.features.template import FeatureTemplate
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.storage.bad_records import LongTextStats
from daskmaxent.text.vocab_selection import VocabLimits, WordCounts, bytes_to_add, choose_vocabulary
from daskmaxent.text.vocabulary import END, UNKNOWN, WORD_COPIES, Vocabulary

PRIOR_MEMORY_FACTOR = 1.8
"""Weighing a prior against a text holds several sets of counts. It takes as much memory as a text
that is this many times as long."""
_SAMPLE_SHARE = 0.25
"""The share of a task's memory for the sample of words."""
_SAMPLING_MARGIN = 1.1
_STANDARD_ERRORS = 3


class CorpusSize(NamedTuple):
    tokens: float = 0
    """The words and the ends of sentences."""
    sentences: float = 0
    commonest_word: float = 0
    """The count of the commonest word."""
    commonest_pair: float = 0
    """The count of the commonest two words in a row."""
    words: float = 0
    """The size of the vocabulary."""
    word_bytes: float = 0
    """The size of the vocabulary's spellings."""
    conditions: float = 0
    """The values that features are conditioned on, such as topics."""
    other_features: float = 0
    """An upper bound on the features that all shards share, besides n-grams."""
    counting_bytes: float = 0
    """The most that a task needs for the longest line, the distinct words or the kinds' counts."""

    @classmethod
    def of(cls, vocabulary: Vocabulary, commonest_pair: float = 0) -> "CorpusSize":
        counts = vocabulary.counts
        return cls(
            tokens=int(counts.sum()),
            sentences=int(counts[END]),
            commonest_word=int(counts[UNKNOWN:].max()),
            commonest_pair=commonest_pair,
            words=len(vocabulary),
            word_bytes=vocabulary.symbols.nbytes,
        )

    def with_kinds(self, kinds: Sequence[FeatureTemplate], values: Sequence[int]) -> "CorpusSize":
        """`values` has the number of each kind's values, such as topics."""
        sized = list(zip(kinds, values, strict=True))
        shared = [kind.most_shared(count, self.words, self.tokens) for kind, count in sized]
        adding = [kind.most_bytes_to_add(count, self.words, self.tokens) for kind, count in sized]
        return self._replace(
            conditions=sum(values),
            other_features=sum(shared),
            counting_bytes=max(self.counting_bytes, *adding),
        )

    def with_features(self, shared: SharedTerms) -> "CorpusSize":
        """Once they are chosen. The trunk is the shared n-grams."""
        return self._replace(
            conditions=sum(len(terms.values) for terms in shared.conditions),
            other_features=shared.size - shared.shared_ngram_count,
        )

    def plus(self, other: "CorpusSize") -> "CorpusSize":
        """An upper bound for the two texts together."""
        return CorpusSize(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


@dataclass
class RunSize:
    """What a run has learnt so far."""

    is_iis: bool = False
    corpus: CorpusSize = field(default_factory=CorpusSize)
    prior: CorpusSize = field(default_factory=CorpusSize)

    @property
    def total(self) -> CorpusSize:
        both = self.corpus.plus(self.prior)
        if not self.prior.tokens:
            return both
        counts = ("tokens", "sentences", "commonest_word", "commonest_pair")
        return both._replace(**{name: PRIOR_MEMORY_FACTOR * getattr(both, name) for name in counts})


def _sample_words(blocks: Sequence[StoredBlock], stride: int) -> tuple[WordCounts, int]:
    """One in `stride` of the distinct words, by their hashes, so the same ones in every block.
    Also a bound on the commonest word's count."""
    samples, commonest = [], 0
    for block in blocks:
        words, counts = block.word_counts()
        spellings = words.cast(pa.binary()).to_pylist()
        hashes = np.fromiter(map(zlib.crc32, spellings), np.uint32, len(spellings))
        sampled = np.flatnonzero(hashes % stride == 0)
        samples.append(WordCounts(words.take(from_numpy(sampled)), counts[sampled]))
        commonest += int(counts.max(initial=0))
    return WordCounts.total(samples), commonest


def estimated_size(
    blocks: Sequence[StoredBlock], limits: VocabLimits, runtime: Runtime
) -> CorpusSize:
    if not blocks:
        return CorpusSize()
    hashing_bytes = sum(block.hashing_bytes for block in blocks)
    stride = math.ceil(hashing_bytes / (_SAMPLE_SHARE * runtime.task_bytes))
    tasks = min(runtime.threads, len(blocks))
    arguments = ((blocks[first::tasks], stride) for first in range(tasks))
    samples, commonest = zip(*runtime.map(_sample_words, arguments), strict=True)
    sample = WordCounts.total(samples)

    most = None if limits.max_size is None else math.ceil(limits.max_size / stride)
    kept, _ = choose_vocabulary(sample, Counter(), 0, limits._replace(max_size=most))
    scale = stride * (_SAMPLING_MARGIN + _STANDARD_ERRORS / math.sqrt(len(sample.counts)))
    words = scale * np.count_nonzero(kept.counts) + len(kept)
    unknown = scale * int(kept.counts[UNKNOWN])
    sentences = sum(block.sentences for block in blocks)
    tokens = sentences + sum(block.words for block in blocks)
    unknown_pairs = unknown**2 / tokens  # If the unknown words are scattered.
    return CorpusSize(
        tokens=tokens,
        sentences=sentences,
        commonest_word=min(max(sum(commonest), unknown), tokens),
        commonest_pair=max(sum(block.commonest_pair for block in blocks), unknown_pairs),
        words=words,
        word_bytes=words * kept.symbols.nbytes / len(kept),
        # The last two counts to be added may each have all the words.
        counting_bytes=min(2 * scale * sample.bytes_to_add, hashing_bytes),
    )


def size_of_lines(lines: Sequence[LongTextStats]) -> CorpusSize:
    if not lines:
        return CorpusSize()
    tokens = _SAMPLING_MARGIN * sum(line.words for line in lines)
    commonest = _SAMPLING_MARGIN * sum(line.commonest_share * line.words for line in lines)
    words = math.pow(tokens, max(line.heaps_exponent for line in lines))
    word_bytes = _SAMPLING_MARGIN * words * sum(line.size for line in lines) / tokens
    for_a_line = max(counting_bytes(line.with_margin()) for line in lines)
    return CorpusSize(
        tokens=tokens,
        sentences=len(lines),
        commonest_word=commonest,
        commonest_pair=commonest,
        words=words,
        word_bytes=word_bytes,
        counting_bytes=max(for_a_line, min(len(lines), 2) * bytes_to_add(words, word_bytes)),
    )


_STEP_BYTES = 300
"""For each shared feature, in the coordinator between sweeps, when no task runs."""
_COORDINATOR_BYTES = 170
"""The same during a sweep."""
_TASK_BYTES = 30
"""The same in every task."""
_DENSE_TASK_BYTES = 180
"""With other features than n-grams, a shard holds all the shared ones."""
_LOADED_BYTES, _VISIT_BYTES, _SUMS_BYTES = 36, 12, 32
_CONDITIONED_BYTES, _ROW_BYTES = 70, 60
_BRANCH_BYTES = 148


def bytes_between_sweeps(shared_features: Any, word_bytes: float) -> Any:
    """What the coordinator needs to take a step, or to read or write the vocabulary."""
    return _STEP_BYTES * shared_features + WORD_COPIES * word_bytes


class MemoryEstimate(NamedTuple):
    """Every n-gram is taken to have a context of its own, as nearly all long ones have."""

    order: int
    is_conditioned: bool
    by_token: bool
    columns: int = 1
    """Of the sums, for each feature."""

    @classmethod
    def of(cls, recipe: CorpusConfig, size: RunSize) -> "MemoryEstimate":
        """Before the features are chosen."""
        columns = sum(kind.most_firing for kind in recipe.templates) if size.is_iis else 1
        return cls(recipe.order, size.total.conditions > 0, recipe.keeps_every_token, columns)

    @property
    def ngrams_a_token(self) -> int:
        """The most that it adds to a shard."""
        return max(self.order - 1, 1)

    def loaded_bytes(self, ngrams: Any, tokens: Any) -> Any:
        each = _LOADED_BYTES + _CONDITIONED_BYTES * self.is_conditioned
        return each * ngrams + _ROW_BYTES * self.by_token * tokens

    def visit_bytes(self, ngrams: Any, tokens: Any) -> Any:
        """Loading a shard, summing over it, or writing its part of the model."""
        most = max(_SUMS_BYTES + 10 * (self.columns - 1), 8 * (self.order - 1))
        return self.loaded_bytes(ngrams, tokens) + (_VISIT_BYTES + most) * ngrams

    def branch_bytes(self, ngrams: Any) -> Any:
        """What solving its largest branch adds to that."""
        return (_BRANCH_BYTES - _SUMS_BYTES) * ngrams

    def shared_bytes(self, features: Any, tasks: int) -> Any:
        """What they take from each task, with its part of the coordinator's."""
        is_dense = self.is_conditioned or self.by_token
        own = _DENSE_TASK_BYTES + 24 * (self.columns - 1) if is_dense else _TASK_BYTES
        return (own + (_COORDINATOR_BYTES + 16 * (self.columns - 1)) / tasks) * features
