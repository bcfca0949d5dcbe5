"""Arrow arrays: converting them to and from numpy and Python, and formatting them as text.

The conversions go through the raw buffers. `pa.array`, `pa.scalar` and `to_numpy` import pandas
wherever it is installed, which takes longer than reading a million words.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskmaxent.util.array_types import Floats, Ints, Longs


def to_numpy(array: pa.Array) -> NDArray:
    """Convert booleans or numbers that have no nulls. Numbers are not copied."""
    end = array.offset + len(array)
    data = array.buffers()[1] or b""
    if array.type == pa.bool_():
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=end, bitorder="little")
        return bits[array.offset :].view(np.bool_)
    if pa.types.is_floating(array.type):
        type_code = "f"
    else:
        type_code = "u" if pa.types.is_unsigned_integer(array.type) else "i"
    return np.frombuffer(data, f"{type_code}{array.type.bit_width // 8}", end)[array.offset :]


def from_numpy(numbers: NDArray, is_valid: NDArray[np.bool_] | None = None) -> pa.Array:
    valid = None if is_valid is None else pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [valid, data])


def bytes_to_strings(data: bytes, offsets: NDArray) -> pa.Array:
    """Return the strings between consecutive offsets into valid UTF-8, without copying it."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int64, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def from_strings(strings: Sequence[str]) -> pa.Array:
    encoded = list(map(str.encode, strings))
    offsets = np.zeros(len(encoded) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)), out=offsets[1:])
    return bytes_to_strings(b"".join(encoded), offsets)


def strings_to_bytes(strings: pa.Array) -> tuple[bytes, NDArray[np.int64]]:
    """Return the bytes and offsets of large strings. This undoes `bytes_to_strings`."""
    _, offset_buffer, data = strings.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[strings.offset :][: len(strings) + 1]
    text = memoryview(data or b"")[offsets[0] : offsets[-1]]
    return bytes(text), offsets - offsets[0]


[EMPTY] = from_strings([""])
[SPACE] = from_strings([" "])
[_TAB] = from_strings(["\t"])
[_LINE_FEED] = from_strings(["\n"])


def is_text(data_type: pa.DataType) -> bool:
    return data_type in (pa.string(), pa.large_string())


def regex_mask(strings: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return to_numpy(pc.match_substring_regex(strings, pattern))


def take_strings(strings: pa.Array, ids: Ints | Longs) -> pa.Array:
    return strings.take(from_numpy(ids))


def format_phrases(words: pa.Array, ids_by_position: Iterable[Ints]) -> pa.Array:
    """Return phrases as text, given the ids of their first words, their second words and so on."""
    return join_with_spaces(*(take_strings(words, ids) for ids in ids_by_position))


def join_with_spaces(*columns: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*columns, SPACE)


def format_floats(numbers: Floats) -> pa.Array:
    """Return the shortest text that reads back as each number. Adding 0.0 turns -0.0 into 0.0."""
    return from_numpy(numbers + 0.0).cast(pa.large_string())


def join_runs(strings: pa.Array, lengths: Ints, separator: pa.Scalar) -> pa.Array:
    """Join the first `lengths[0]` strings into one, then the next `lengths[1]`, and so on."""
    offsets = from_numpy(np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64))
    return pc.binary_join(pa.LargeListArray.from_arrays(offsets, strings), separator)


def with_newlines(lines: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(lines, _LINE_FEED, EMPTY)


def tsv_lines(*columns: pa.Array | pa.Scalar) -> pa.Array:
    return with_newlines(pc.binary_join_element_wise(*columns, _TAB))


def tsv_bytes(*columns: pa.Array | pa.Scalar) -> bytes:
    return strings_to_bytes(tsv_lines(*columns))[0]
