"""A vocabulary numbers symbols, which may be words, topics or states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.words import END_MARKERS, START_MARKERS
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_strings, take_strings, to_numpy
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder
from daskmaxent.util.array_types import Bools, Ints, Longs

MARKERS = (START_MARKERS[0], END_MARKERS[0], "<unk>")
"""Every vocabulary of words starts with these, so they have the three ids below."""
START = 0
END = 1
UNKNOWN = 2
ABSENT = -1
"""This id fills a history beyond the start of its sentence."""
MAX_SYMBOL_BYTES = 2**31 - 2
"""The limit on the size of all the symbols, to which the stored formats give 32-bit offsets."""
WORD_COPIES = 6
"""So many copies of a vocabulary's text are in memory while it is read, converted and written."""
Symbols: TypeAlias = Sequence[str] | pa.Array


def total_bytes(strings: pa.Array) -> int:
    return int(to_numpy(pc.binary_length(strings)).sum(dtype=np.int64))


def symbol_array(symbols: Symbols) -> pa.Array:
    """Convert to the type in which symbols are stored."""
    strings = symbols if isinstance(symbols, pa.Array) else from_strings(symbols)
    if strings.nbytes > MAX_SYMBOL_BYTES and (size := total_bytes(strings)) > MAX_SYMBOL_BYTES:
        raise InputError(
            f"The vocabulary's {len(strings):,} words come to {size:,} bytes, and the limit is "
            f"{MAX_SYMBOL_BYTES:,}. Keep fewer, with --max-vocab or --min-count."
        )
    return strings.cast(pa.string())


def _concatenate(arrays: Sequence[pa.Array]) -> pa.Array:
    return pa.concat_arrays([array.cast(pa.large_string()) for array in arrays])


def unique_symbols(arrays: Sequence[pa.Array]) -> tuple[pa.Array, list[Ints]]:
    """Return the distinct symbols of several arrays, and each array as indices into those."""
    encoded = _concatenate(arrays).dictionary_encode()
    ends = np.cumsum(list(map(len, arrays)))
    return encoded.dictionary, np.split(to_numpy(encoded.indices), ends[:-1])


def isin(symbols: pa.Array, choices: Symbols) -> Bools:
    return to_numpy(pc.is_in(symbols, symbol_array(choices).cast(symbols.type)))


@dataclass(frozen=True, eq=False)
class Vocabulary:
    symbols: pa.Array
    counts: Longs
    """How often each symbol occurs in the training text."""
    spellings: dict[str, str] = field(default_factory=dict)
    """How the user writes a symbol, where that is not its normal form."""

    @classmethod
    def of(cls, symbols: Symbols) -> "Vocabulary":
        return cls(symbol_array(symbols), np.zeros(len(symbols), np.int64))

    @classmethod
    def read(cls, folder: Folder) -> "Vocabulary":
        """Read the words of a model or a prepared corpus."""
        table = folder.read("vocabulary")
        return cls(table["word"], table["count"], read_spellings(folder))

    def __len__(self) -> int:
        return len(self.symbols)

    def ids(self, symbols: Symbols, missing: int = UNKNOWN) -> Ints:
        """Look up symbols, which must be distinct."""
        # Arrow hashes its second argument, and the vocabulary may be far larger than the query.
        indices = pc.index_in(self.symbols, symbol_array(symbols))
        ids = np.full(len(symbols), missing, np.int32)
        ids[to_numpy(indices.drop_null())] = np.flatnonzero(to_numpy(indices.is_valid()))
        return ids

    def written(self) -> pa.Array:
        """Return the symbols as the user writes them."""
        symbols = self.symbols.cast(pa.large_string())
        is_respelled = pc.is_in(symbols, from_strings(list(self.spellings)))
        spellings = [self.spellings[symbol] for symbol in symbols.filter(is_respelled).to_pylist()]
        if not spellings:
            return symbols
        return pc.replace_with_mask(symbols, is_respelled, from_strings(spellings))

    def extended(
        self, other: "Vocabulary", key: Callable[[str], str] | None = None
    ) -> tuple["Vocabulary", Ints]:
        """Return this with the other's new symbols appended, and the ids there of all the other's.

        Two symbols are the same if they have the same `key`.
        """
        keys, other_keys = (
            Vocabulary.of(list(map(key, vocabulary.symbols.to_pylist()))) if key else vocabulary
            for vocabulary in (self, other)
        )
        ids = keys.ids(other_keys.symbols, missing=ABSENT)
        new = np.flatnonzero(ids == ABSENT)
        ids[new] = len(self) + np.arange(len(new))
        added = take_strings(other.symbols, new)
        respelled = other.spellings.keys() & added.to_pylist() if other.spellings else ()
        spellings = self.spellings | {word: other.spellings[word] for word in sorted(respelled)}
        symbols = symbol_array(_concatenate([self.symbols, added]))
        return Vocabulary(symbols, np.pad(self.counts, (0, len(new))), spellings), ids


def read_spellings(folder: Folder) -> dict[str, str]:
    """Read only the words that the user writes otherwise, without the whole vocabulary."""
    if "spellings" not in folder.file_infos:  # Format version 1 has none.
        return {}
    words, written = (column.to_pylist() for column in folder.read("spellings").values())
    return dict(zip(words, written, strict=True))


def vocabulary_tables(vocabulary: Vocabulary, **extra_columns: Ints) -> dict[str, Columns]:
    """Return the tables that `Vocabulary.read` reads."""
    words = symbol_array(list(vocabulary.spellings))
    spellings = symbol_array(list(vocabulary.spellings.values()))
    return {
        "vocabulary": {"word": vocabulary.symbols, "count": vocabulary.counts, **extra_columns},
        "spellings": {"word": words, "spelling": spellings},
    }
