"""An alphabet numbers symbols: words, topics, states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_numpy, from_strings, to_numpy
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder
from daskmaxent.util.array_types import Bools, Ints, Longs

MARKERS = ("<s>", "</s>", "<unk>")
START, END, UNKNOWN = 0, 1, 2
ABSENT = -1
"""Fills a history beyond the start of its sentence."""
MOST_BYTES = 2**31 - 2
"""Of all an alphabet's symbols: the stored formats give them offsets of 32 bits."""
WORD_COPIES = 6
"""Of a vocabulary's spellings in memory, as it is read, converted and written."""
Symbols: TypeAlias = Sequence[str] | pa.Array


def bytes_in(strings: pa.Array) -> int:
    return int(to_numpy(pc.binary_length(strings)).sum(dtype=np.int64))


def symbol_array(symbols: Symbols) -> pa.Array:
    strings = symbols if isinstance(symbols, pa.Array) else from_strings(symbols)
    if strings.nbytes > MOST_BYTES and (size := bytes_in(strings)) > MOST_BYTES:
        raise InputError(
            f"The vocabulary's {len(strings):,} words come to {size:,} bytes, and the limit is "
            f"{MOST_BYTES:,}. Keep fewer, with --max-vocab or --min-count."
        )
    return strings.cast(pa.string())


def unique_symbols(lists: Sequence[pa.Array]) -> tuple[pa.Array, list[Ints]]:
    """The distinct symbols of several lists, and each list as places among those."""
    encoded = pa.concat_arrays([each.cast(pa.large_string()) for each in lists]).dictionary_encode()
    ends = np.cumsum(list(map(len, lists)))
    return encoded.dictionary, np.split(to_numpy(encoded.indices), ends[:-1])


def isin(symbols: pa.Array, choices: Symbols) -> Bools:
    return to_numpy(pc.is_in(symbols, symbol_array(choices).cast(symbols.type)))


@dataclass(frozen=True, eq=False)
class Vocabulary:
    symbols: pa.Array
    counts: Longs
    """In the training text."""
    spellings: dict[str, str] = field(default_factory=dict)
    """How the user writes a symbol, where that is not its normal form."""

    @classmethod
    def of(cls, symbols: Symbols) -> "Vocabulary":
        return cls(symbol_array(symbols), np.zeros(len(symbols), np.int64))

    @classmethod
    def read(cls, folder: Folder) -> "Vocabulary":
        """Read the words of a model or a prepared corpus."""
        table = folder.read("vocabulary")
        spellings = {}
        if "spellings" in folder.file_infos:  # Format version 1 has none.
            words, written = (column.to_pylist() for column in folder.read("spellings").values())
            spellings = dict(zip(words, written, strict=True))
        return cls(table["word"], table["count"], spellings)

    def __len__(self) -> int:
        return len(self.symbols)

    def ids(self, symbols: Symbols, missing: int = UNKNOWN) -> Ints:
        """Of distinct symbols. They are hashed, not the alphabet, which may be far larger."""
        places = pc.index_in(self.symbols, symbol_array(symbols))
        ids = np.full(len(symbols), missing, np.int32)
        ids[to_numpy(places.drop_null())] = np.flatnonzero(to_numpy(places.is_valid()))
        return ids

    def written(self) -> pa.Array:
        """The symbols as the user writes them."""
        symbols = self.symbols.cast(pa.large_string())
        is_other = pc.is_in(symbols, from_strings(list(self.spellings)))
        others = [self.spellings[each] for each in symbols.filter(is_other).to_pylist()]
        return pc.replace_with_mask(symbols, is_other, from_strings(others)) if others else symbols

    def extended(
        self, other: "Vocabulary", key: Callable[[str], str] | None = None
    ) -> tuple["Vocabulary", Ints]:
        """With the other's new symbols after its own; and the ids there of all the other's."""
        ours, theirs = (
            Vocabulary.of(list(map(key, each.symbols.to_pylist()))) if key else each
            for each in (self, other)
        )
        ids = ours.ids(theirs.symbols, missing=ABSENT)
        new = np.flatnonzero(ids == ABSENT)
        ids[new] = len(self) + np.arange(len(new))
        added = other.symbols.take(from_numpy(new))
        kept = other.spellings.keys() & added.to_pylist() if other.spellings else ()
        spellings = self.spellings | {each: other.spellings[each] for each in sorted(kept)}
        wide = [each.cast(pa.large_string()) for each in (self.symbols, added)]
        symbols = symbol_array(pa.concat_arrays(wide))
        return Vocabulary(symbols, np.pad(self.counts, (0, len(new))), spellings), ids


def vocabulary_tables(words: Vocabulary, **more: Ints) -> dict[str, Columns]:
    spellings = {"word": list(words.spellings), "spelling": list(words.spellings.values())}
    return {
        "vocabulary": {"word": words.symbols, "count": words.counts, **more},
        "spellings": {name: symbol_array(column) for name, column in spellings.items()},
    }
