"""A run of text as ids, which is what the kinds of feature read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Bools, Ints
from daskmaxent.symbols.alphabet import END, MARKERS, Alphabets, Symbols, Vocabulary, symbol_array
from daskmaxent.symbols.tokenizer import TokenBlock


class Tokens(NamedTuple):
    """With `</s>` after each sentence."""

    words: Ints
    """As later tokens see them: in the alphabet of histories."""
    outcomes: Ints
    """As they are predicted."""
    starts_document: Bools
    written: Symbols
    """The words themselves, whether an alphabet has them or not."""
    written_index: Ints
    """Each token's place in `written`."""

    @classmethod
    def of(
        cls, block: TokenBlock, alphabets: Alphabets, known: Mapping[Vocabulary, Ints] | None = None
    ) -> "Tokens":
        """`known` has the ids of the block's words in each alphabet, if they are looked up."""
        known = known or {each: each.ids(block.words) for each in set(alphabets)}
        tokens = cls.from_ids(block, known[alphabets.history])
        if alphabets.outcome is alphabets.history:
            return tokens
        return tokens._replace(
            outcomes=_with_end(known[alphabets.outcome]).take(tokens.written_index)
        )

    @classmethod
    def from_ids(cls, block: TokenBlock, ids: Ints) -> "Tokens":
        """In one alphabet, in which the block's words have these ids."""
        ends = np.cumsum(block.lengths + 1)
        starts_document = np.zeros(ends[-1], np.bool_)
        starts_document[(ends - block.lengths - 1)[block.starts_document]] = True
        is_word = np.ones(ends[-1], np.bool_)
        is_word[ends - 1] = False
        places = np.full(len(is_word), len(block.words), np.int32)
        places[is_word] = block.tokens
        written = pa.concat_arrays([block.words, symbol_array([MARKERS[END]])])
        words = _with_end(ids).take(places)
        return cls(words, words, starts_document, written, places)

    def part(self, run: slice) -> "Tokens":
        own = self.words[run], self.outcomes[run], self.starts_document[run]
        return Tokens(*own, self.written, self.written_index[run])


def _with_end(ids: Ints) -> Ints:
    return np.append(ids, np.int32(END))
