"""The file around the trie: its mark and version, the model's other tables, and a trailer.

What says where things are comes last, so the file is written once, from start to end.
"""

import json
import zlib
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.layout import (
    MAX_QUANTIZED_BITS,
    MOST_WORDS,
    TRAILER_CELLS,
    TrieLayout,
)
from daskmaxent.storage.folder import Json
from daskmaxent.storage.scratch import TempBuffer
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.util.array_types import Longs
from daskmaxent.util.jit import as_writable

MARK = b"\x89daskmaxent\r\n\x1a\n\0"
"""A copy that changes line ends, or drops the high bit, changes it."""
VERSION = 1
MAX_ORDER = 20
_END_MARK = int.from_bytes(b"the end.", "little")
_FIRST_BLOCK = 3
_CHECKED_AT_ONCE_BYTES = 16 << 20


class CompiledWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._cells, self._crc32 = file, 0, 0
        self.write(MARK + VERSION.to_bytes(8, "little"))

    def write(self, data: Any) -> int:
        """Append bytes or an array, as whole cells; returns the place of the first."""
        flat = np.frombuffer(data, np.uint8) if len(data) else np.empty(0, np.uint8)
        for piece in (flat.data, bytes(-len(flat) % 8)):
            self._file.write(piece)
            self._crc32 = zlib.crc32(piece, self._crc32)
        first, self._cells = self._cells, self._cells + -(-len(flat) // 8)
        return first

    def finish(self, layout: TrieLayout, about: Json, tables: Mapping[str, bytes]) -> None:
        places = {
            name: {"start": 8 * self.write(data), "size": len(data), "crc32": zlib.crc32(data)}
            for name, data in tables.items()
        }
        manifest = json.dumps(about | {"tables": places}).encode()
        body_crc32 = self._crc32
        self._crc32 = 0
        start = self.write(manifest)
        self.write(np.array([*layout, start, len(manifest), body_crc32], "<i8"))
        self.write(np.array([self._crc32, _END_MARK], "<i8"))
        self._file.flush()


class CompiledFile(NamedTuple):
    name: str
    cells: Longs
    layout: TrieLayout
    manifest: Json
    buffer: TempBuffer | None = None
    """Where it lies, if that is no file of the user's."""

    @classmethod
    def in_buffer(cls, image: TempBuffer, name: str) -> "CompiledFile":
        return cls.of(image.data(), name)._replace(buffer=image)

    @classmethod
    def of(cls, data: Any, name: str) -> "CompiledFile":
        """Of a large file, only the trailer and the manifest are read."""
        cells = as_writable(np.frombuffer(data, np.int64, len(data) // 8))
        if len(data) % 8 or len(cells) < _FIRST_BLOCK + TRAILER_CELLS or cells[-1] != _END_MARK:
            raise damaged_error(name, "it is truncated, or has something added")
        if cells[:2].tobytes() != MARK or cells[2] < 1:
            raise damaged_error(name, "its first bytes have changed")
        if cells[2] > VERSION:
            raise InputError(
                f"{name} has format version {cells[2]}, newer than this daskmaxent reads "
                f"({VERSION}). Upgrade daskmaxent."
            )
        *fields, start, size, _, crc32, _ = cells[-TRAILER_CELLS:].tolist()
        if not 0 <= start < len(cells) or zlib.crc32(cells[start:-2].data) != crc32:
            raise damaged_error(name, "its trailer does not match its checksum")
        if not _is_sound(layout := TrieLayout(*fields), min(start, len(cells) - TRAILER_CELLS)):
            raise damaged_error(name, "its trailer does not describe it")
        try:
            manifest = dict(json.loads(cells[start:].view(np.uint8)[:size].tobytes()))
        except (ValueError, TypeError, RecursionError) as error:
            raise damaged_error(name, f"its manifest cannot be read ({error})") from error
        compiled = cls(name, cells, layout, manifest)
        if len(data) <= _CHECKED_AT_ONCE_BYTES:
            compiled.verify()
        return compiled

    @property
    def version(self) -> int:
        return int(self.cells[2])

    @property
    def word_hash(self) -> Longs:
        return self.cells[self.layout.lexicon : self.layout.codebooks]

    def verify(self) -> None:
        if zlib.crc32(self.cells[: self.cells[-5]].data) != self.cells[-3]:
            raise damaged_error(self.name, "it does not match its checksum")


def _is_sound(layout: TrieLayout, room: int) -> bool:
    return (
        1 <= layout.order <= MAX_ORDER
        and len(MARKERS) <= layout.words <= MOST_WORDS
        and layout.value_bits in (*range(1, MAX_QUANTIZED_BITS + 1), 32, 64)
        and layout.word_table >= _FIRST_BLOCK
        and layout
        == TrieLayout.of(layout.order, layout.words, layout.value_bits, layout.word_table)
        and layout.end <= room
    )


def damaged_error(name: str, cause: str) -> InputError:
    return InputError(f"The compiled model {name} is damaged: {cause}. Copy or compile it again.")
