"""A state as a row of integers, and the tokens that a kernel scores after such rows.

A kernel copies a row into its thread's `StateRow`, moves that past each token, and copies it back.
Cells that are not in use have fixed values, so that equal states are equal rows.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from daskmaxent.text.vocabulary import ABSENT, END, START
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

INFERRED = -1  # This stands for a topic that is not given.
_NO_INTS = np.empty(0, np.int32)


class StateRow(NamedTuple):
    """Every other field is a view of a part of `cells`."""

    cells: Ints
    conditions: Ints  # Each observed condition's value at the next token.
    history: Ints  # The sentence's last words, the last one first.
    given_topic: Ints  # This is one cell, which may be `INFERRED`.
    window_length: Ints  # This is one cell too.
    window: Ints  # The document's last tokens, the oldest first.
    posterior: Floats  # p(topic | the document so far)

    @classmethod
    def allocate(cls, conditions: int, history: int, window: int, topics: int) -> "StateRow":
        cells, views = in_one_buffer(
            conditions=np.zeros(conditions, np.int32),
            history=np.zeros(history, np.int32),
            given_topic=np.zeros(1, np.int32),
            window_length=np.zeros(1, np.int32),
            window=np.zeros(window, np.int32),
            posterior=np.zeros(topics),
        )
        return cls(cells, **vars(views))


def in_one_buffer(**vectors: np.ndarray) -> tuple[Ints, SimpleNamespace]:
    """Copy vectors into one buffer. Return that, and the copies, which are aligned views of it."""
    ends = np.cumsum([(vector.nbytes + 7) // 8 for vector in vectors.values()])
    buffer = np.zeros(ends[-1], np.int64)
    views = {}
    for (name, vector), part in zip(vectors.items(), np.split(buffer, ends[:-1]), strict=True):
        views[name] = part.view(vector.dtype)[: len(vector)]
        views[name][:] = vector
    return buffer.view(np.int32), SimpleNamespace(**views)


class TokenBatch(NamedTuple):
    """The tokens are dealt to the rows in equal runs: all to a single row, say, or one to each."""

    rows: IntRows  # The kernel advances these states in place.
    words: Ints
    starts_document: Bools
    given_topics: Ints  # If this is empty, each row's own topic holds.
    next_conditions: IntRows  # [token, condition]: the value after that token.
    # The kernel fills these in.
    log10: Floats
    match_lengths: Ints  # The length of the longest n-gram that the model has for the token.

    @classmethod
    def of(cls, rows: IntRows, words: Ints, next_conditions: IntRows) -> "TokenBatch":
        return cls(
            rows=rows,
            words=np.ascontiguousarray(words),
            starts_document=np.zeros(len(words), np.bool_),
            given_topics=_NO_INTS,
            next_conditions=next_conditions,
            log10=np.empty(len(words)),
            match_lengths=np.empty(len(words), np.int32),
        )


@kernel(KernelUse.ON_DEMAND)
def push_tokens(state: StateRow, rows: IntRows, words: Ints, window_has_ends: bool) -> None:
    """Move each row's history and window past its word, without scoring.

    `window_has_ends` says whether `</s>` enters the window, as it does the cache's.
    """
    for row, word in enumerate(words):
        copy_cells(rows[row], state.cells)
        push_token(state, word, window_has_ends)
        copy_cells(state.cells, rows[row])


@jit_helper
def tokens_of_row(batch: TokenBatch, row: int) -> range:
    count = len(batch.words) // len(batch.rows)
    return range(row * count, (row + 1) * count)


@jit_helper
def copy_cells(source: np.ndarray, target: np.ndarray) -> None:
    for cell in range(np.uint64(len(target))):
        target[cell] = source[cell]


@jit_helper
def topic_given_for(state: StateRow, batch: TokenBatch, token: int) -> int:
    return batch.given_topics[token] if len(batch.given_topics) else state.given_topic[0]


@jit_helper
def push_history(history: Ints, word: int) -> None:
    """After `</s>`, the history is the next sentence's `<s>` alone."""
    for back in range(len(history) - 1, 0, -1):
        history[back] = ABSENT if word == END else history[back - 1]
    if len(history):
        history[0] = START if word == END else word


@jit_helper
def push_token(state: StateRow, word: int, window_has_ends: bool) -> None:
    """Move the history and the window past a token. Only a cache's window has each `</s>`."""
    push_history(state.history, word)
    if window_has_ends or word != END:
        push_window(state, word)


@jit_helper
def push_window(state: StateRow, word: int) -> int:
    """Add a token to the window. Return the one that it pushes out, or else `ABSENT`."""
    window = state.window
    length = state.window_length[0]
    if len(window) == 0:
        return ABSENT
    if length < len(window):
        window[length] = word
        state.window_length[0] = length + 1
        return ABSENT
    oldest = window[0]
    for place in range(np.uint64(length - 1)):
        window[place] = window[place + np.uint64(1)]
    window[length - 1] = word
    return oldest


@jit_helper
def clear_window(state: StateRow) -> None:
    for place in range(np.uint64(state.window_length[0])):
        state.window[place] = 0
    state.window_length[0] = 0
