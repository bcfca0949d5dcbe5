"""Encoding scores as bits: as floats, or as indices into codebooks that k-means finds.

Unigrams, and the weights outside the trie, are never quantised.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import FloatRows, Floats, Longs

HISTOGRAM_BINS = 1 << 16
_MAX_MAGNITUDE = 60_000  # Half precision holds little more than this.
_K_MEANS_ITERATIONS = 30


class Quantizer(NamedTuple):
    bits: int
    codebooks: FloatRows = np.empty((0, 0))  # They are in `TrieLayout`'s order, and each ascends.

    def encode(self, values: Floats, codebook: int) -> Longs:
        if self.bits == 64:
            return values.view(np.int64)
        if self.bits == 32:
            return values.astype(np.float32).view(np.uint32)
        centres = self.codebooks[codebook]
        return np.searchsorted((centres[1:] + centres[:-1]) / 2, values)


def histogram(values: Floats, weights: Floats) -> Floats:
    """Sum the weights in a bin for each half-precision number."""
    halves = np.clip(values, -_MAX_MAGNITUDE, _MAX_MAGNITUDE).astype(np.float16)
    return np.bincount(halves.view(np.uint16), weights, HISTOGRAM_BINS)


def fit_codebook(counts: Floats, bits: int) -> Floats:
    """Each code is the mean of the values that it stands for, so their errors cancel."""
    bins = np.flatnonzero(counts)
    centres = bins.astype(np.uint16).view(np.float16).astype(np.float64)
    if len(centres) > 1 << bits:
        from sklearn.cluster import KMeans
        from threadpoolctl import threadpool_limits

        k_means = KMeans(1 << bits, n_init=1, max_iter=_K_MEANS_ITERATIONS, random_state=0)
        with threadpool_limits(1):  # Threads would add in any order.
            k_means.fit(centres[:, None], sample_weight=counts[bins])
        centres = k_means.cluster_centers_[:, 0]
    centres = np.sort(centres) if len(centres) else np.zeros(1)
    return np.pad(centres, (0, (1 << bits) - len(centres)), "edge")
