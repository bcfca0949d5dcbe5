"""A stable order of many rows by several keys.

The keys' bits are packed above each row's place in one integer, which numpy sorts with the
processor's vector instructions. Keys too wide for that take several passes, the last bits first.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from daskmaxent.arrays import Ints, Longs

_AT_ONCE = 1 << 15
"""Rows whose temporary arrays stay in the cache."""
_WORD_BITS = 63


def _chunks(size: int) -> Iterator[slice]:
    return (slice(start, min(start + _AT_ONCE, size)) for start in range(0, size, _AT_ONCE))


def _ranks(key: Ints) -> Longs:
    """By value: its rank, from 1, among the values that occur. At index -1 is 0."""
    occurs = np.zeros(int(key.max()) + 2, np.bool_)
    for some in _chunks(len(key)):
        occurs[key[some].astype(np.intp)] = True
    return np.append(np.cumsum(occurs[:-1], dtype=np.int64), 0)


def stable_order(keys: Sequence[Ints], size: int) -> Longs:
    """By the first key, then the second...; keys are >= -1."""
    if not keys or size < 2:
        return np.arange(size, dtype=np.int64)
    # A shard has few of the words that end a history, so their ranks need fewer bits.
    ranks, place_bits = _ranks(keys[0]), (size - 1).bit_length()
    widths = [int(ranks.max()).bit_length(), *((int(k.max()) + 1).bit_length() for k in keys[1:])]
    lowest_bits = (sum(widths) - np.cumsum(widths)).tolist()
    digit_bits, order = _WORD_BITS - place_bits, None
    for low in range(0, max(sum(widths), 1), digit_bits):
        packed = np.zeros(size, np.int64)
        for some in _chunks(size):
            digits = packed[some]
            for index, (key, width, lowest) in enumerate(
                zip(keys, widths, lowest_bits, strict=True)
            ):
                if lowest < low + digit_bits and lowest + width > low:
                    bits = np.add(key[some], 1, dtype=np.int64) if index else ranks.take(key[some])
                    digits |= bits << lowest - low if lowest >= low else bits >> low - lowest
            digits &= (1 << digit_bits) - 1
            digits <<= place_bits
        packed = packed if order is None else packed.take(order)
        for some in _chunks(size):
            packed[some] |= np.arange(some.start, some.stop)
        packed.sort()
        for some in _chunks(size):
            packed[some] &= (1 << place_bits) - 1
            if order is not None:
                packed[some] = order.take(packed[some])
        order = packed
    return packed
