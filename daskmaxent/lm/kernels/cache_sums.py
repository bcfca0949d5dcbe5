"""Recording how a text's likelihood depends on the cache's weights, so that they can be fitted.

With or without classes, the cache changes a token's log probability by

    ln factor(the token) - Σ sign · ln(1 + Σ mass · (factor(pattern) - 1))

The outer sum is over one or three *sums*, and the inner over a sum's *terms*. Scoring records each
sum's sign, and each term's mass and pattern. None of those depends on the weights.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.cache_window import (
    CacheWindow,
    candidate_count,
    slot_of_word,
    whole_pattern,
)
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Float32s, Longs
from daskmaxent.util.jit import jit_helper

MAX_SUMS_PER_TOKEN = 3
_SUMS, _TERMS, _OBSERVED = range(3)


class CacheSums(NamedTuple):
    is_recorded: Bools  # For each token. This is empty when nothing is recorded.
    sizes: Longs  # The numbers of sums, of terms and of observed patterns so far.
    lengths: Longs  # Each sum's number of terms.
    signs: Float32s
    patterns: Longs
    masses: Float32s
    observed: Longs  # The patterns of the tokens that are among their own candidates.

    @classmethod
    def allocate(cls, is_recorded: Bools, max_candidates: int) -> "CacheSums":
        token_count = int(is_recorded.sum())
        sum_count = MAX_SUMS_PER_TOKEN * token_count
        return cls(
            is_recorded=np.ascontiguousarray(is_recorded),
            sizes=np.zeros(3, np.int64),
            lengths=np.zeros(sum_count, np.int64),
            signs=np.empty(sum_count, np.float32),
            patterns=np.empty(sum_count * max_candidates, np.int64),
            masses=np.empty(sum_count * max_candidates, np.float32),
            observed=np.empty(token_count, np.int64),
        )

    def filled(self) -> "CacheSums":
        """Cut off the room that was not used. The large arrays are copied, to free it."""
        sum_count, term_count, observed_count = self.sizes
        return self._replace(
            lengths=self.lengths[:sum_count],
            signs=self.signs[:sum_count],
            patterns=self.patterns[:term_count].copy(),
            masses=self.masses[:term_count].copy(),
            observed=self.observed[:observed_count],
        )


@jit_helper
def is_recording(sums: CacheSums, token: int) -> bool:
    return len(sums.is_recorded) > 0 and sums.is_recorded[token]


@jit_helper
def record_term(sums: CacheSums, mass: float, pattern: int) -> None:
    sums.masses[sums.sizes[_TERMS]] = mass
    sums.patterns[sums.sizes[_TERMS]] = pattern
    sums.sizes[_TERMS] += 1
    sums.lengths[sums.sizes[_SUMS]] += 1


@jit_helper
def end_sum(sums: CacheSums, sign: int) -> None:
    sums.signs[sums.sizes[_SUMS]] = sign
    sums.sizes[_SUMS] += 1


@jit_helper
def record_observed(sums: CacheSums, cache: CacheWindow, word: int) -> None:
    slot = slot_of_word(cache, word)
    if slot != ABSENT:
        sums.observed[sums.sizes[_OBSERVED]] = whole_pattern(cache, slot, cache.probabilities[slot])
        sums.sizes[_OBSERVED] += 1


@jit_helper
def record_single_sum(sums: CacheSums, cache: CacheWindow, word: int) -> None:
    """Record a token of a cache that is not factored, whose one sum is over all candidates."""
    for slot in range(candidate_count(cache)):
        probability = cache.probabilities[slot]
        record_term(sums, probability, whole_pattern(cache, slot, probability))
    end_sum(sums, 1)
    record_observed(sums, cache, word)
