"""Scoring n-grams in the compiled file.

    log10 p(w | h) = log10 p(w | the longest context of h that lists w) + Σ back-off(c),

summed over the longer contexts c of h. The time goes in cache misses. So a few dozen tokens go down
the trie together, a level at a time, and each asks for its next cache line before any is read.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    block_at,
    child_address,
    find_entry,
    layout_of,
    prefetch_address,
    prefetch_entry,
    root_address,
    unigram,
    value_at,
)
from daskmaxent.formats.compiled.word_hash import hash_words, hashes_to_ids
from daskmaxent.text.vocabulary import ABSENT, END, START, UNKNOWN
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin

_TOKENS_AT_ONCE = 32


@jit_helper
def _prefetch_tables(file: Longs, layout: TrieLayout, address: int, word: int, older: int) -> None:
    block = block_at(file, layout, address)
    prefetch_entry(file, layout, block.features, word)
    prefetch_entry(file, layout, block.children, older)


@jit_helper
def _descend(
    file: Longs, layout: TrieLayout, address: int, length: int, word: int, older: int, log10: float
) -> tuple[float, bool, int]:
    """Visit a context of this length. Return the new score, whether the word matched, and the next
    context. `word` is `ABSENT` once it has failed to match, since no longer context has it."""
    block = block_at(file, layout, address)
    entry = find_entry(file, layout, block.features, word)
    is_match = entry != NOWHERE
    # One read serves for the probability or the back-off, since no branch could predict which.
    value_address = entry + layout.key_bits if is_match else block.backoff_at
    value = value_at(file, layout, value_address, 2 * length - 1 - is_match)
    return value + (0.0 if is_match else log10), is_match, child_address(file, layout, block, older)


@jit_helper
def _score_tokens(
    file: Longs, words: Ints, past: Ints, stride: int, log10: Floats, lengths: Ints, buffer: Longs
) -> None:
    """Fill in each word's score and the length of its match.

    The word k + 1 before token t is `past[start + t + k * stride]`, where `start` is 0, or 1 for a
    negative stride. `buffer` lists the tokens that are still descending, and their contexts.
    """
    layout = layout_of(file)
    start = int(stride < 0)
    tokens, addresses = buffer[:_TOKENS_AT_ONCE], buffer[_TOKENS_AT_ONCE:]
    for first in range(0, len(words), _TOKENS_AT_ONCE):
        descending = 0
        for token in range(first, min(first + _TOKENS_AT_ONCE, len(words))):
            at = np.uint64(token)  # Unsigned indices spare numba's check for negative ones.
            log10[at] = unigram(file, layout, words[at])
            lengths[at] = 1
            last = past[np.uint64(start + token)] if layout.order > 1 else ABSENT
            address = root_address(file, layout, last)
            prefetch_address(file, address)
            tokens[np.uint64(descending)] = token
            addresses[np.uint64(descending)] = address
            descending += address != NOWHERE
        for length in range(1, layout.order):
            # The longest contexts have no children, so for them any older word will do.
            older_start = start + min(length, layout.order - 2) * stride
            visit_count = np.uint64(descending)
            for visit in range(visit_count):
                at = np.uint64(tokens[visit])
                older = past[np.uint64(older_start + tokens[visit])]
                word = words[at] * (lengths[at] == length)  # Word 0 lies beside the back-off.
                _prefetch_tables(file, layout, addresses[visit], word, older)
            descending = 0
            for visit in range(visit_count):
                at = np.uint64(tokens[visit])
                older = past[np.uint64(older_start + tokens[visit])]
                word = words[at] if lengths[at] == length else ABSENT
                log10[at], is_match, address = _descend(
                    file, layout, addresses[visit], length, word, older, log10[at]
                )
                lengths[at] += is_match
                prefetch_address(file, address)
                tokens[np.uint64(descending)] = tokens[visit]
                addresses[np.uint64(descending)] = address
                descending += address != NOWHERE


@kernel(KernelUse.SCORING)
def _score_rows(
    file: Longs, words: Ints, histories: Ints, log10: Floats, lengths: Ints, buffer: Longs
) -> None:
    _score_tokens(file, words, histories, len(words), log10, lengths, buffer)


def score_ngrams(file: Longs, words: Ints, histories: IntRows) -> tuple[Floats, Ints]:
    """Return each word's score and the length of its match. `histories` is [words back, token]."""
    log10 = np.empty(len(words))
    lengths = np.empty_like(words)
    buffer = np.empty(2 * _TOKENS_AT_ONCE, np.int64)
    _score_rows(file, words, histories.ravel(), log10, lengths, buffer)
    return log10, lengths


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def score_text(
    file: Longs, text: bytes, separator_mask: int, bos: bool, eos: bool, details: Floats
) -> float:
    """Return a sentence's score, or NaN if a sentence marker is written in it.

    Unless `details` is empty, it gets the number of tokens, and then for each token its score, the
    length of its match and its id.
    """
    layout = layout_of(file)
    # One allocation holds the ids after two cells of history, the lengths, the scores and a buffer.
    capacity = len(text) // 2 + 4
    cells = np.empty(3 * capacity + 2 * _TOKENS_AT_ONCE, np.int64)
    count = hash_words(text, separator_mask, cells[2:])
    words = cells[2 : 2 + count]
    hashes_to_ids(file[layout.word_hash : layout.codebooks], layout.words, UNKNOWN, words)
    for word in words:
        if word < UNKNOWN:
            return np.nan
    cells[0] = ABSENT
    cells[1] = START if bos else ABSENT
    cells[2 + count] = END
    tokens = cells[2 : 2 + count + eos]
    lengths = cells[capacity:]
    log10 = cells[2 * capacity : 3 * capacity].view(np.float64)
    _score_tokens(file, tokens, cells, -1, log10, lengths, cells[3 * capacity :])
    total = 0.0
    for token in range(len(tokens)):
        total += log10[token]
    if len(details):
        details[0] = len(tokens)
        for token in range(len(tokens)):
            details[3 * token + 1] = log10[token]
            details[3 * token + 2] = lengths[token]
            details[3 * token + 3] = tokens[token]
    return total


class TrieFile(NamedTuple):
    """The cells as a record, so that they can be pinned."""

    cells: Longs


@kernel(KernelUse.SCORING | KernelUse.RARELY, keeps_gil=True)
def score_word(file_at: int, history: bytes, word: int) -> tuple[float, int]:
    """Return the word's score, and how many words of the next history are usable.

    `history` holds ids of 32 bits, the last word first.
    """
    file = unpin(TrieFile, file_at).cells
    layout = layout_of(file)
    past = np.frombuffer(history, np.int32)
    log10 = unigram(file, layout, word)
    address = root_address(file, layout, past[0] if len(past) else ABSENT)
    next_address = root_address(file, layout, word)
    prefetch_address(file, next_address)
    sought = word
    length = 1
    usable = 0
    # The history and the next one go down the trie together, so that their cache misses overlap.
    while address != NOWHERE or next_address != NOWHERE:
        older = past[length] if length < len(past) else ABSENT
        next_older = past[length - 1] if length <= min(len(past), layout.order - 2) else ABSENT
        if address != NOWHERE:
            _prefetch_tables(file, layout, address, sought, older)
        if next_address != NOWHERE:
            block = block_at(file, layout, next_address)
            next_address = child_address(file, layout, block, next_older)
            prefetch_address(file, next_address)
            usable = length
        if address != NOWHERE:
            log10, is_match, address = _descend(file, layout, address, length, sought, older, log10)
            sought = sought if is_match else ABSENT
        length += 1
    return log10, usable


def unigram_scores(file: Longs) -> Floats:
    layout = layout_of(file)
    return file[layout.word_table : layout.word_hash : 2].view(np.float64).copy()
