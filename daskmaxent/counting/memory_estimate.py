"""Estimating the memory that training takes, from a few numbers that sum up a corpus's size.

The numbers come from the vocabulary. If even that does not fit, they are estimated from a sample of
the distinct words. The estimates count the bytes of arrays.
"""

import math
import operator
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.stored_block import StoredBlock, counting_bytes
from daskmaxent.features.template import FeatureTemplate
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.storage.bad_records import LongTextStats
from daskmaxent.text.vocab_selection import (
    VocabLimits,
    WordCounts,
    choose_vocabulary,
    word_merge_bytes,
)
from daskmaxent.text.vocabulary import END, UNKNOWN, WORD_COPIES, Vocabulary

PRIOR_MEMORY_FACTOR = 1.8
"""Weighing a prior against a text holds several sets of counts. It takes as much memory as a text
that is this many times as long."""
_SAMPLE_SHARE = 0.25
"""The share of a task's memory for the sample of words."""
_SAMPLING_MARGIN = 1.1
_STANDARD_ERRORS = 3

# These are for each shared feature.
_STEP_BYTES = 300  # The coordinator takes this between sweeps, when no task runs.
_COORDINATOR_BYTES = 170  # It takes this during a sweep.
_TASK_BYTES = 30
_DENSE_TASK_BYTES = 180  # With other features than n-grams, a shard holds all the shared ones.
# These are for each of a shard's n-grams.
_LOADED_BYTES = 36
_CONDITIONED_BYTES = 70
_VISIT_BYTES = 12
_SUMS_BYTES = 32
_BRANCH_BYTES = 178
# This is for each token, if every token keeps a row.
_ROW_BYTES = 60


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
    """The size of the vocabulary's words as text."""
    conditions: float = 0
    """The number of values that features are conditioned on, such as topics."""
    other_features: float = 0
    """An upper bound on the features that all shards share, besides n-grams."""
    counting_bytes: float = 0
    """The most that a task needs for the longest line, the words or the templates' counts."""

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

    def with_templates(
        self, templates: Sequence[FeatureTemplate], condition_counts: Sequence[int]
    ) -> "CorpusSize":
        """Add bounds on the templates' needs, given how many values each conditions on."""
        other_features = 0.0
        task_bytes = self.counting_bytes
        for template, count in zip(templates, condition_counts, strict=True):
            other_features += template.max_shared_features(count, self.words, self.tokens)
            task_bytes = max(task_bytes, template.max_bytes_to_add(count, self.words, self.tokens))
        return self._replace(
            conditions=sum(condition_counts),
            other_features=other_features,
            counting_bytes=task_bytes,
        )

    def with_features(self, shared: SharedTerms) -> "CorpusSize":
        """Put the true numbers in place of the bounds, once the features are chosen."""
        return self._replace(
            conditions=sum(len(terms.values) for terms in shared.conditions),
            other_features=shared.size - shared.shared_ngram_count,
        )

    def plus(self, other: "CorpusSize") -> "CorpusSize":
        """Return an upper bound for the two texts together."""
        return CorpusSize._make(map(operator.add, self, other))


@dataclass
class RunSize:
    """What a run has learnt so far of its size."""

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
    """Count one in `stride` of the distinct words, and bound the commonest word's count. Words are
    picked by their hashes, so they are the same in every block."""
    samples = []
    commonest = 0
    for block in blocks:
        words, counts = block.word_counts()
        encoded = words.cast(pa.binary()).to_pylist()
        hashes = np.fromiter(map(zlib.crc32, encoded), np.uint32, len(encoded))
        sampled = np.flatnonzero(hashes % stride == 0)
        samples.append(WordCounts(words.take(from_numpy(sampled)), counts[sampled]))
        commonest += int(counts.max(initial=0))
    return WordCounts.total(samples), commonest


def size_of_blocks(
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

    max_size = None if limits.max_size is None else math.ceil(limits.max_size / stride)
    kept, _ = choose_vocabulary(sample, Counter(), 0, limits._replace(max_size=max_size))
    scale = stride * (_SAMPLING_MARGIN + _STANDARD_ERRORS / math.sqrt(len(sample.counts)))
    words = scale * np.count_nonzero(kept.counts) + len(kept)
    unknown = scale * int(kept.counts[UNKNOWN])
    sentences = sum(block.sentences for block in blocks)
    tokens = sentences + sum(block.words for block in blocks)
    unknown_pairs = unknown**2 / tokens  # This assumes that they are scattered.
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
    """Estimate it for lines that were too long to be tokenised."""
    if not lines:
        return CorpusSize()
    tokens = _SAMPLING_MARGIN * sum(line.words for line in lines)
    commonest = _SAMPLING_MARGIN * sum(line.commonest_share * line.words for line in lines)
    words = math.pow(tokens, max(line.heaps_exponent for line in lines))
    word_bytes = _SAMPLING_MARGIN * words * sum(line.size for line in lines) / tokens
    line_bytes = max(counting_bytes(line.with_margin()) for line in lines)
    return CorpusSize(
        tokens=tokens,
        sentences=len(lines),
        commonest_word=commonest,
        commonest_pair=commonest,
        words=words,
        word_bytes=word_bytes,
        counting_bytes=max(line_bytes, min(len(lines), 2) * word_merge_bytes(words, word_bytes)),
    )


def bytes_between_sweeps(shared_features: Any, word_bytes: float) -> Any:
    """Return what the coordinator needs to take a step, or to read or write the vocabulary."""
    return _STEP_BYTES * shared_features + WORD_COPIES * word_bytes


class MemoryEstimate(NamedTuple):
    """The bytes that a task takes. The methods accept numbers or arrays of them.

    Every n-gram is taken to have a context of its own, as nearly all long ones have.
    """

    order: int
    is_conditioned: bool
    by_token: bool
    """Whether every token keeps a row of its own."""
    columns: int = 1
    """The number of sums that each feature has. Only IIS needs several."""

    @classmethod
    def of(cls, config: CorpusConfig, size: RunSize) -> "MemoryEstimate":
        """Estimate from the settings, before the features are chosen."""
        columns = sum(template.max_firing for template in config.templates) if size.is_iis else 1
        return cls(config.order, size.total.conditions > 0, config.keeps_every_token, columns)

    @property
    def ngrams_per_token(self) -> int:
        """The most n-grams that a token adds to a shard."""
        return max(self.order - 1, 1)

    def loaded_bytes(self, ngrams: Any, tokens: Any) -> Any:
        ngram_bytes = _LOADED_BYTES + (_CONDITIONED_BYTES if self.is_conditioned else 0)
        token_bytes = _ROW_BYTES if self.by_token else 0
        return ngram_bytes * ngrams + token_bytes * tokens

    def visit_bytes(self, ngrams: Any, tokens: Any) -> Any:
        """Return the peak of loading a shard, summing over it and writing its part of the model."""
        summing_bytes = _SUMS_BYTES + 10 * (self.columns - 1)
        history_bytes = 8 * (self.order - 1)
        ngram_bytes = _VISIT_BYTES + max(summing_bytes, history_bytes)
        return self.loaded_bytes(ngrams, tokens) + ngram_bytes * ngrams

    def branch_bytes(self, ngrams: Any) -> Any:
        """Return what solving a branch of this size adds to `visit_bytes`."""
        return (_BRANCH_BYTES - _SUMS_BYTES) * ngrams

    def shared_bytes(self, features: Any, tasks: int) -> Any:
        """Return what shared features take from each task, with its part of the coordinator's."""
        is_dense = self.is_conditioned or self.by_token
        task_bytes = _DENSE_TASK_BYTES + 24 * (self.columns - 1) if is_dense else _TASK_BYTES
        coordinator_bytes = _COORDINATOR_BYTES + 16 * (self.columns - 1)
        return (task_bytes + coordinator_bytes / tasks) * features
