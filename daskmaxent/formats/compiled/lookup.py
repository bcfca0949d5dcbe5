"""Scoring n-grams: log10 p of the longest match, plus the back-offs of the longer contexts.

Time goes in cache misses. So a few dozen tokens go down the trie together, a level at a time, and
each asks for its next cache line before the first is read.
"""

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    backoff_of,
    block_at,
    child,
    entry_at,
    find,
    layout_of,
    prepare_to_find,
    prepare_to_read,
    probability_at,
    root,
    unigram,
    value_at,
    word_at,
)
from daskmaxent.formats.compiled.word_hash import hash_words, hashes_to_ids
from daskmaxent.text.vocabulary import ABSENT, END, START, UNKNOWN
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_TOGETHER = 32


@jit_helper
def _prepare(file: Longs, layout: TrieLayout, address: int, word: int, older: int) -> None:
    block = block_at(file, layout, address)
    prepare_to_find(file, layout, block.features, word)
    prepare_to_find(file, layout, block.children, older)


@jit_helper
def _descend(
    file: Longs, layout: TrieLayout, address: int, length: int, word: int, older: int, log10: float
) -> tuple[float, bool, int]:
    """Visit a context of this length. Returns the score, whether the word matched, and the next
    context. `word` is `ABSENT` once it has failed to match: no longer context has it."""
    block = block_at(file, layout, address)
    entry = find(file, layout, block.features, word)
    is_match = entry != NOWHERE
    # One read for either, since no branch could predict which.
    place = entry + layout.key_bits if is_match else block.backoff_at
    value = value_at(file, layout, place, 2 * length - 1 - is_match)
    return value + (0.0 if is_match else log10), is_match, child(file, layout, block, older)


@jit_helper
def _score_tokens(
    file: Longs, outcomes: Ints, past: Ints, stride: int, log10: Floats, lengths: Ints, work: Longs
) -> None:
    """The word k + 1 before token t is `past[start + t + k * stride]`, where `start` is 0, or 1
    for a negative stride."""
    layout, start = layout_of(file), int(stride < 0)
    tokens, addresses = work[:_TOGETHER], work[_TOGETHER:]
    for first in range(0, len(outcomes), _TOGETHER):
        going = 0
        for token in range(first, min(first + _TOGETHER, len(outcomes))):
            at = np.uint64(token)  # Unsigned indices spare numba's check for negative ones.
            log10[at], lengths[at] = unigram(file, layout, outcomes[at]), 1
            last = past[np.uint64(start + token)] if layout.order > 1 else ABSENT
            address = root(file, layout, last)
            prepare_to_read(file, address)
            tokens[np.uint64(going)], addresses[np.uint64(going)] = token, address
            going += address != NOWHERE
        for length in range(1, layout.order):
            # The longest contexts have no children, so for them any word will do.
            back, visiting = start + min(length, layout.order - 2) * stride, np.uint64(going)
            for each in range(visiting):
                at, older = np.uint64(tokens[each]), past[np.uint64(back + tokens[each])]
                word = outcomes[at] * (lengths[at] == length)  # Word 0 lies beside the head.
                _prepare(file, layout, addresses[each], word, older)
            going = 0
            for each in range(visiting):
                at, older = np.uint64(tokens[each]), past[np.uint64(back + tokens[each])]
                word = outcomes[at] if lengths[at] == length else ABSENT
                found = _descend(file, layout, addresses[each], length, word, older, log10[at])
                log10[at], is_match, address = found
                lengths[at] += is_match
                prepare_to_read(file, address)
                tokens[np.uint64(going)], addresses[np.uint64(going)] = tokens[each], address
                going += address != NOWHERE


@kernel(KernelUse.SCORING)
def _score_rows(
    file: Longs, outcomes: Ints, histories: Ints, log10: Floats, lengths: Ints, work: Longs
) -> None:
    _score_tokens(file, outcomes, histories, len(outcomes), log10, lengths, work)


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def score_text(file: Longs, text: bytes, between: int, bos: bool, eos: bool, each: Floats) -> float:
    """NaN if a sentence marker is written. Unless `each` is empty, it gets the number of tokens,
    and then for each its score, the length of its match and its id."""
    layout, room = layout_of(file), len(text) // 2 + 4
    cells = np.empty(3 * room + 2 * _TOGETHER, np.int64)
    count = hash_words(text, between, cells[2:])
    words = cells[2 : 2 + count]
    hashes_to_ids(file[layout.lexicon : layout.codebooks], layout.words, UNKNOWN, words)
    for word in words:
        if word < UNKNOWN:
            return np.nan
    cells[0], cells[1], cells[2 + count] = ABSENT, START if bos else ABSENT, END
    outcomes, lengths = cells[2 : 2 + count + eos], cells[room:]
    log10 = cells[2 * room : 3 * room].view(np.float64)
    _score_tokens(file, outcomes, cells, -1, log10, lengths, cells[3 * room :])
    total = 0.0
    for token in range(len(outcomes)):
        total += log10[token]
    if len(each):
        each[0] = len(outcomes)
        for token in range(len(outcomes)):
            each[3 * token + 1], each[3 * token + 2] = log10[token], lengths[token]
            each[3 * token + 3] = outcomes[token]
    return total


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def score_word(file: Longs, history: bytes, word: int) -> float:
    """`history` holds ids of 32 bits, the last word first."""
    layout, past = layout_of(file), np.frombuffer(history, np.int32)
    log10, length = unigram(file, layout, word), 1
    address = root(file, layout, past[0] if len(past) else ABSENT)
    while address != NOWHERE:
        older = past[length] if length < len(past) else ABSENT
        _prepare(file, layout, address, word, older)
        log10, is_match, address = _descend(file, layout, address, length, word, older, log10)
        word, length = word if is_match else ABSENT, length + 1
    return log10


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _score_every_word(file: Longs, history: Ints, log10: Floats) -> float:
    layout, backoffs, length = layout_of(file), 0.0, 1
    for word in range(len(log10)):
        log10[word] = unigram(file, layout, word)
    address = root(file, layout, history[0] if len(history) else ABSENT)
    while address != NOWHERE:
        block = block_at(file, layout, address)
        backoffs += backoff_of(file, layout, block, length)
        for slot in range(block.features.slots):
            entry = entry_at(layout, block.features, slot)
            found = probability_at(file, layout, entry, length)
            log10[word_at(file, layout, entry)] = found - backoffs
        address = child(file, layout, block, history[length] if length < len(history) else ABSENT)
        length += 1
    return backoffs


def scores(file: Longs, outcomes: Ints, histories: IntRows) -> tuple[Floats, Ints]:
    """With the length of each match. `histories` is [words back - 1, token]."""
    log10, lengths = np.empty(len(outcomes)), np.empty_like(outcomes)
    _score_rows(
        file, outcomes, histories.ravel(), log10, lengths, np.empty(2 * _TOGETHER, np.int64)
    )
    return log10, lengths


def strengths(file: Longs, history: Ints, words: int) -> tuple[Floats, float]:
    """In log10: every word's strength after the history, and the back-offs, which are 1 / Z."""
    log10 = np.empty(words)
    return log10, _score_every_word(file, history, log10)
