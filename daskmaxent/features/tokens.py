"""What precedes each token: its history, the automaton's state and its place in the document.

Training and scoring both go through `walk`, so they cannot disagree about any of these.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, IntRows, Ints, Longs
from daskmaxent.compiled import kernel
from daskmaxent.corpus import TokenBlock
from daskmaxent.features.automaton import Automaton
from daskmaxent.markers import ABSENT, END, MARKERS, START

_LONGEST = 1 << 30
_ONE_STATE = np.zeros((1, 1), np.int32)


class Tokens(NamedTuple):
    """Word ids with `</s>` after each sentence."""

    words: Ints
    symbols: Ints
    """The automaton's input for each token."""
    starts_document: Flags


class Place(NamedTuple):
    """The situation between two tokens."""

    history: tuple[int, ...]
    """The last word first, as many as the order needs."""
    state: int
    earlier: int
    """The number of words so far in the document."""

    @classmethod
    def at_start(cls, order: int, bos: bool = True) -> "Place":
        first = START if bos else ABSENT
        return cls((first, *[ABSENT] * order)[: order - 1], 0, 0)


class Situations(NamedTuple):
    """A `Place` for each token."""

    histories: IntRows
    """[words back - 1, token]"""
    states: Ints
    earlier: Ints


def _with_ends(values: Ints, ends: Longs, end: int) -> Ints:
    is_word = np.ones(ends[-1], np.bool_)
    is_word[ends - 1] = False
    joined = np.full(len(is_word), end, np.int32)
    joined[is_word] = values
    return joined


def block_tokens(block: TokenBlock, ids: Ints, automaton: Automaton | None) -> Tokens:
    """`ids` holds the id of each of the block's words. The automaton reads words as written."""
    ends = np.cumsum(block.lengths + 1)
    starts_document = np.zeros(ends[-1], np.bool_)
    starts_document[(ends - block.lengths - 1)[block.starts_document]] = True
    symbols = np.zeros(ends[-1], np.int32)
    if automaton is not None:
        end = automaton.classify([MARKERS[END]])[0]
        symbols = _with_ends(automaton.classify(block.words).take(block.tokens), ends, end)
    return Tokens(_with_ends(ids.take(block.tokens), ends, END), symbols, starts_document)


@kernel
def _walk(
    tokens: Tokens, next_state: IntRows, history: Ints, state: int, earlier: int, out: Situations
) -> tuple[int, int]:
    for back in range(len(history)):
        # A row of histories is the row above it, one token late.
        nearer = out.histories[back - 1] if back else tokens.words
        after_end = ABSENT if back else START
        word = history[back]
        for token in range(len(tokens.words)):
            out.histories[back, token] = word
            word = after_end if tokens.words[token] == END else nearer[token]
        history[back] = word
    for token in range(len(tokens.words)):
        if tokens.starts_document[token]:
            state = earlier = 0
        out.states[token] = state
        out.earlier[token] = earlier
        state = next_state[state, tokens.symbols[token]]
        earlier = min(earlier + (tokens.words[token] != END), _LONGEST)
    return state, earlier


def walk(tokens: Tokens, automaton: Automaton | None, place: Place) -> tuple[Situations, Place]:
    """The place before each token, and the place after the last."""
    size = len(tokens.words)
    history = np.array(place.history, np.int32)
    situations = Situations(
        np.empty((len(history), size), np.int32), np.empty(size, np.int32), np.empty(size, np.int32)
    )
    table = _ONE_STATE if automaton is None else automaton.next_state
    state, earlier = _walk(tokens, table, history, place.state, place.earlier, situations)
    return situations, Place(tuple(history.tolist()), state, earlier)
