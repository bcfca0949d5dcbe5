"""The file around the trie: its mark and version, the model's other tables, and a trailer.

The file consists of little-endian 64-bit *cells*, and its scores are base-10 logarithms. The
trailer says where everything is. It comes last, so the file is written in one pass. These are the
parts, in order:

mark
    The 16 bytes of `MARK`, and a cell with the format version.
blocks
    One for each context of a word or more, packed in bits as `packing.py` describes.
word table
    For each word, its unigram score as a double, and the address of the context that is that word
    alone, or 0.
word hash
    Two slots for each word, as `word_hash.py` describes.
codebooks
    If the file is quantised: for each length of context, 2^bits doubles for the probabilities and
    as many for the back-offs.
tables
    The model's Parquet tables, except the n-grams and the forests.
manifest
    JSON with the model's `model_version`, `data` and `description`, and each table's `start`,
    `size` and `crc32`. That start and size are in bytes.
trailer
    14 cells. The first nine are the fields of `layout.TrieLayout`. Then come the manifest's first
    cell and its size in bytes, the CRC-32 of all before the manifest, that of all later cells
    before this one, and the bytes `the end.`

N-grams are stored as probabilities and back-off weights, and other features keep their weights.
With classes, the blocks are as `class_blocks.py` describes. The back-offs and the word table are
then 0, and the manifest's `tops` has each root's address.
"""

import json
import zlib
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.layout import (
    MAX_QUANTIZED_BITS,
    MAX_WORDS,
    TRAILER_CELLS,
    TrieLayout,
)
from daskmaxent.storage.folder import Json
from daskmaxent.storage.scratch import TempBuffer
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.util.array_types import Longs
from daskmaxent.util.jit import as_writable

MARK = b"\x89daskmaxent\r\n\x1a\n\0"  # A copy that changes line ends or the high bit changes it.
VERSION = 1
MAX_ORDER = 20
_END_MARK = int.from_bytes(b"the end.", "little")
_HEADER_CELLS = 3
_MAX_BYTES_VERIFIED_ON_OPENING = 16 << 20


class CompiledWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._crc32 = 0
        self.cell_count = 0
        self.write(MARK + VERSION.to_bytes(8, "little"))

    def write(self, data: Any) -> int:
        """Append bytes or an array, padded to whole cells. Return the index of the first."""
        flat = np.frombuffer(data, np.uint8) if len(data) else np.empty(0, np.uint8)
        for piece in (flat.data, bytes(-len(flat) % 8)):
            self._file.write(piece)
            self._crc32 = zlib.crc32(piece, self._crc32)
        first_cell = self.cell_count
        self.cell_count += (len(flat) + 7) // 8
        return first_cell

    def finish(self, layout: TrieLayout, manifest: Json, tables: Mapping[str, bytes]) -> None:
        """Write all that follows the trie: the tables, the manifest and the trailer."""
        table_infos = {}
        for name, data in tables.items():
            start = 8 * self.write(data)
            table_infos[name] = {"start": start, "size": len(data), "crc32": zlib.crc32(data)}
        manifest_bytes = json.dumps(manifest | {"tables": table_infos}).encode()
        body_crc32 = self._crc32
        self._crc32 = 0
        manifest_start = self.write(manifest_bytes)
        self.write(np.array([*layout, manifest_start, len(manifest_bytes), body_crc32], "<i8"))
        self.write(np.array([self._crc32, _END_MARK], "<i8"))
        self._file.flush()


class CompiledFile(NamedTuple):
    name: str
    cells: Longs
    layout: TrieLayout
    manifest: Json
    buffer: TempBuffer | None = None  # It holds the cells, unless they map a file of the user's.

    @classmethod
    def in_buffer(cls, buffer: TempBuffer, name: str) -> "CompiledFile":
        return cls.of(buffer.data(), name)._replace(buffer=buffer)

    @classmethod
    def of(cls, data: Any, name: str) -> "CompiledFile":
        """Check a file's bytes. If it is large, only its trailer and its manifest are read."""
        cells = as_writable(np.frombuffer(data, np.int64, len(data) // 8))
        if len(data) % 8 or len(cells) < _HEADER_CELLS + TRAILER_CELLS or cells[-1] != _END_MARK:
            raise damaged_error(name, "it is truncated, or has something added")
        if cells[:2].tobytes() != MARK or cells[2] < 1:
            raise damaged_error(name, "its first bytes have changed")
        if cells[2] > VERSION:
            raise InputError(
                f"{name} has format version {cells[2]}, newer than this daskmaxent reads "
                f"({VERSION}). Upgrade daskmaxent."
            )
        *fields, manifest_start, manifest_size, _, crc32, _ = cells[-TRAILER_CELLS:].tolist()
        is_inside = 0 <= manifest_start < len(cells)
        if not is_inside or zlib.crc32(cells[manifest_start:-2].data) != crc32:
            raise damaged_error(name, "its trailer does not match its checksum")
        layout = TrieLayout(*fields)
        if not _is_sound(layout, min(manifest_start, len(cells) - TRAILER_CELLS)):
            raise damaged_error(name, "its trailer does not describe it")
        manifest_bytes = cells[manifest_start:].view(np.uint8)[:manifest_size].tobytes()
        try:
            manifest = dict(json.loads(manifest_bytes))
        except (ValueError, TypeError, RecursionError) as error:
            raise damaged_error(name, f"its manifest cannot be read ({error})") from error
        compiled = cls(name, cells, layout, manifest)
        if len(data) <= _MAX_BYTES_VERIFIED_ON_OPENING:
            compiled.verify()
        return compiled

    @property
    def version(self) -> int:
        return int(self.cells[2])

    @property
    def word_hash(self) -> Longs:
        return self.cells[self.layout.word_hash : self.layout.codebooks]

    def verify(self) -> None:
        manifest_start, _, body_crc32 = self.cells[-5:-2]
        if zlib.crc32(self.cells[:manifest_start].data) != body_crc32:
            raise damaged_error(self.name, "it does not match its checksum")


def _is_sound(layout: TrieLayout, max_end: int) -> bool:
    order, words, bits = layout.order, layout.words, layout.value_bits
    return (
        1 <= order <= MAX_ORDER
        and len(MARKERS) <= words <= MAX_WORDS
        and bits in (*range(1, MAX_QUANTIZED_BITS + 1), 32, 64)
        and layout.word_table >= _HEADER_CELLS
        and layout == TrieLayout.of(order, words, bits, layout.word_table)
        and layout.end <= max_end
    )


def damaged_error(name: str, cause: str) -> InputError:
    return InputError(f"The compiled model {name} is damaged: {cause}. Copy or compile it again.")
