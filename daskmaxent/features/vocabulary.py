"""The predicted words: the markers, then the rest by falling count."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.arrays import Ints, Longs
from daskmaxent.corpus.buffers import from_numpy, from_strings, to_numpy
from daskmaxent.markers import END, MARKERS, UNKNOWN


def word_array(words: Sequence[str] | pa.Array) -> pa.Array:
    return (words if isinstance(words, pa.Array) else from_strings(words)).cast(pa.string())


def word_ids(vocabulary: pa.Array, words: pa.Array, missing: int = UNKNOWN) -> Ints:
    """The ids of distinct words. They are hashed, not the vocabulary, which may be far larger."""
    places = pc.index_in(vocabulary, word_array(words))
    ids = np.full(len(words), missing, np.int32)
    ids[to_numpy(places.drop_null())] = np.flatnonzero(to_numpy(places.is_valid()))
    return ids


class Vocabulary(NamedTuple):
    words: pa.Array
    counts: Longs


class WordCounter:
    """Adds up the blocks' counts in memory proportional to the number of distinct words."""

    def __init__(self) -> None:
        self._parts = [Vocabulary(word_array(MARKERS), np.zeros(len(MARKERS), np.int64))]

    def add(self, words: pa.Array, counts: Longs) -> None:
        self._parts.append(Vocabulary(word_array(words), counts))
        if sum(len(part.words) for part in self._parts[1:]) > len(self._parts[0].words) + 500_000:
            self._parts = [self._merged()]

    def choose(
        self, sentences: int, listed: Sequence[str] | None, least: int, most: int | None
    ) -> Vocabulary:
        """Keep the `listed` words if given, seen `least` times if above 1, the `most` commonest."""
        if listed is not None:
            self.add(word_array(listed), np.zeros(len(listed), np.int64))
        words, counts = self._merged()
        kept = counts >= (least if least > 1 else 0)
        if listed is not None:
            kept &= to_numpy(pc.is_in(words, word_array(listed)))
        kept[: len(MARKERS)] = False
        alphabetical = to_numpy(pc.sort_indices(words).cast(pa.int64()))
        ranked = alphabetical[kept[alphabetical]]
        ranked = ranked[np.argsort(-counts[ranked], kind="stable")][:most]
        ranked = np.concatenate([np.arange(len(MARKERS)), ranked])
        chosen = counts[ranked]
        chosen[UNKNOWN] += counts.sum() - chosen.sum()
        chosen[END] = sentences
        return Vocabulary(words.take(from_numpy(ranked)), chosen)

    def _merged(self) -> Vocabulary:
        encoded = pa.concat_arrays([part.words for part in self._parts]).dictionary_encode()
        counts = np.concatenate([part.counts for part in self._parts])
        totals = np.bincount(to_numpy(encoded.indices), counts).astype(np.int64)
        return Vocabulary(encoded.dictionary, totals)
