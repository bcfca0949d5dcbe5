"""A run of text as ids, which is what the kinds of feature read."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Flags, Ints
from daskmaxent.symbols.alphabet import END, MARKERS, Alphabets, Symbols, symbol_array
from daskmaxent.symbols.tokenizer import TokenBlock


class Tokens(NamedTuple):
    """With `</s>` after each sentence."""

    words: Ints
    """As later tokens see them: in the alphabet of histories."""
    outcomes: Ints
    """As they are predicted."""
    starts_document: Flags
    written: Symbols
    """The words themselves, whether an alphabet has them or not."""
    written_as: Ints
    """Each token's place in `written`."""

    @classmethod
    def of(cls, block: TokenBlock, alphabets: Alphabets) -> "Tokens":
        ends = np.cumsum(block.lengths + 1)
        starts_document = np.zeros(ends[-1], np.bool_)
        starts_document[(ends - block.lengths - 1)[block.starts_document]] = True
        is_word = np.ones(ends[-1], np.bool_)
        is_word[ends - 1] = False
        places = np.full(len(is_word), len(block.words), np.int32)
        places[is_word] = block.tokens
        written = pa.concat_arrays([block.words, symbol_array([MARKERS[END]])])
        ids = {each: each.ids(written).take(places) for each in set(alphabets)}
        return cls(ids[alphabets.history], ids[alphabets.outcome], starts_document, written, places)
