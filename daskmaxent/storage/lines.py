"""Columns to lines of text, in Arrow."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.storage.buffers import EMPTY, from_numpy, from_strings, strings_to_bytes

SPACE, _TAB, _LINE_FEED = from_strings([" ", "\t", "\n"])


def take_strings(names: pa.Array, ids: Ints | Longs) -> pa.Array:
    return names.take(from_numpy(ids))


def format_phrases(words: pa.Array, places: Iterable[Ints]) -> pa.Array:
    """Word ids as [place, phrase], spelled and joined by spaces."""
    return join_with_spaces(*(take_strings(words, ids) for ids in places))


def join_with_spaces(*columns: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*columns, SPACE)


def format_floats(numbers: Floats) -> pa.Array:
    """The shortest spellings that read back as the same numbers. Zero has no sign."""
    return from_numpy(numbers + 0.0).cast(pa.large_string())


def joined_runs(items: pa.Array, lengths: Ints, separator: pa.Scalar) -> pa.Array:
    offsets = from_numpy(np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64))
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, items), separator)


def with_newlines(lines: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(lines, _LINE_FEED, EMPTY)


def tsv_lines(*columns: pa.Array | pa.Scalar) -> pa.Array:
    """Each row's cells between tabs, and a line feed."""
    return with_newlines(pc.binary_join_element_wise(*columns, _TAB))


def tsv_bytes(*columns: pa.Array | pa.Scalar) -> bytes:
    return strings_to_bytes(tsv_lines(*columns))[0]
