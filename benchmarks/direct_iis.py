"""The sums of one IIS iteration on the topic bigram model, without the cluster expansion.

`paper.py` times them. Both versions are compiled and loop over the vocabulary for each distinct
(last word, topic). Each word's score is found once and kept for the coefficients, and exp is taken
once a feature, so the comparison with the expansion is not flattered.
"""

from typing import NamedTuple

import numba
import numpy as np


class Features(NamedTuple):
    """Bigram or topic features, sorted by condition, and an open-addressed table of them."""

    starts: np.ndarray
    word: np.ndarray
    number: np.ndarray
    keys: np.ndarray
    numbers: np.ndarray


@numba.njit(inline="always")
def _slot(keys: np.ndarray, key: int) -> np.uint64:
    mask = np.uint64(len(keys) - 1)
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(35)) & mask
    while keys[slot] != key and keys[slot] >= 0:
        slot = (slot + np.uint64(1)) & mask
    return slot


@numba.njit
def _fill(keys: np.ndarray, numbers: np.ndarray, new_keys: np.ndarray, new: np.ndarray) -> None:
    for index in range(len(new)):
        slot = _slot(keys, new_keys[index])
        keys[slot], numbers[slot] = new_keys[index], new[index]


def features(
    conditions: np.ndarray, words: np.ndarray, first: int, condition_count: int
) -> Features:
    order = np.argsort(conditions, kind="stable")
    size = 1 << (2 * len(words)).bit_length()
    keys, numbers = np.full(size, -1, np.int64), np.full(size, -1, np.int32)
    _fill(keys, numbers, conditions.astype(np.int64) << 32 | words, first + np.arange(len(words)))
    starts = np.searchsorted(conditions[order], np.arange(condition_count + 1))
    return Features(starts, words[order], first + order, keys, numbers)


@numba.njit(inline="always")
def _find(table: Features, condition: int, hashing: bool, out: np.ndarray) -> None:
    """Set `out` to the feature of each word, or -1."""
    if hashing:
        for word in range(1, len(out)):
            slot = _slot(table.keys, np.int64(condition) << 32 | word)
            out[word] = table.numbers[slot] if table.keys[slot] >= 0 else -1
    else:
        out[:] = -1
        for index in range(table.starts[condition], table.starts[condition + 1]):
            out[table.word[index]] = table.number[index]


@numba.njit(nogil=True, fastmath={"reassoc"})
def coefficients(
    histories: np.ndarray,
    bigrams: Features,
    topics: Features,
    factor: np.ndarray,
    words: int,
    hashing: bool,
) -> np.ndarray:
    """Sum [feature, M - 1] over rows of (last word, topic, count). Feature w is the unigram w."""
    result, score = np.zeros((len(factor), 3)), np.zeros(words)
    bigram, topical = np.empty(words, np.int32), np.empty(words, np.int32)
    for last, topic, count in histories:
        _find(bigrams, last, hashing, bigram)
        _find(topics, topic, hashing, topical)
        z = 0.0
        for word in range(1, words):
            value = factor[word]
            if bigram[word] >= 0:
                value *= factor[bigram[word]]
            if topical[word] >= 0:
                value *= factor[topical[word]]
            score[word] = value
            z += value
        share = count / z
        for word in range(1, words):
            column, mass = (bigram[word] >= 0) + (topical[word] >= 0), score[word] * share
            result[word, column] += mass
            if bigram[word] >= 0:
                result[bigram[word], column] += mass
            if topical[word] >= 0:
                result[topical[word], column] += mass
    return result
