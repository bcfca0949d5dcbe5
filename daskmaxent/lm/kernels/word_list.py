"""A list of words that are all scored after each of many states, and their n-gram strengths.

A word's *strength* after a history is its probability under the n-grams, before dividing by Z.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    backoff_of,
    block_at,
    child_address,
    entry_at,
    find_entry_branchless,
    layout_of,
    probability_at,
    root_address,
    unigram,
    word_at,
)
from daskmaxent.lm.kernels.state_row import copy_cells
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Float32Rows, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.fastmath import LN_10, log
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MIN_PROBABILITY = 1e-300
_KEPT_STRENGTHS = 1 << 22
_MAX_KEPT_CONTEXTS = 4096
_MIN_KEPT_SHARE = 0.25  # A table with fewer slots than this share of the words is quick to scan.
_MAX_SCANNED_PER_WORD = 3  # Looking a word up costs about as much as scanning this many entries.


class WordList(NamedTuple):
    """A row of results has a *place* for each distinct word, and then a spare place. That takes the
    results of the words that are not listed, which saves a branch."""

    words: Ints  # These are by place.
    place_of_word: Ints
    place_of_column: Ints  # The caller's list may have any order, and a word many times.
    # A context with a long table keeps the strengths that it gave, until another hashes to its row.
    kept_address: Longs
    kept_strengths: FloatRows

    @classmethod
    def of(cls, columns: Ints, word_count: int) -> "WordList":
        """It keeps no strengths, and so threads can share it."""
        listed = cls.of_distinct(np.unique(columns).astype(np.int32), word_count)
        return listed._replace(place_of_column=listed.place_of_word[columns])

    @classmethod
    def of_distinct(cls, words: Ints, word_count: int) -> "WordList":
        """Do as `of` does, and give the words their places in the order that they have."""
        places = np.arange(len(words), dtype=np.int32)
        place_of_word = np.full(word_count, len(words), np.int32)
        place_of_word[words] = places
        return cls(words, place_of_word, places, np.zeros(0, np.int64), np.empty((0, 0)))

    def for_one_thread(self) -> "WordList":
        rows = min(_KEPT_STRENGTHS // len(self.words), _MAX_KEPT_CONTEXTS)
        return self._replace(
            kept_address=np.zeros(rows, np.int64), kept_strengths=self.allocate_results(rows)
        )

    def allocate_results(self, row_count: int) -> FloatRows:
        return np.empty((row_count, len(self.words) + 1))


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def take_logs(probabilities: Floats) -> None:
    """Replace each by its natural logarithm. Quantised sums can make a probability negative."""
    for index in range(np.uint64(len(probabilities))):
        probability = probabilities[index]
        is_zero = probability < _MIN_PROBABILITY
        probabilities[index] = -np.inf if is_zero else log(probability)


@kernel(KernelUse.ON_DEMAND)
def copy_to_columns(by_place: FloatRows, place_of_column: Ints, by_column: Float32Rows) -> None:
    for row in range(np.uint64(len(by_column))):
        for column in range(np.uint64(len(place_of_column))):
            by_column[row, column] = by_place[row, np.uint32(place_of_column[column])]


@kernel(KernelUse.ON_DEMAND)
def backoff_log_probs(file: Longs, histories: IntRows, listed: WordList, out: FloatRows) -> None:
    """Set out[row, place] to ln p(word | history), in a model of n-grams alone."""
    layout = layout_of(file)
    for row in range(len(histories)):
        results = out[row]
        backoff_sum = fill_strengths(file, layout, histories[row], listed, results)
        for place in range(np.uint64(len(results))):
            results[place] = LN_10 * (results[place] + backoff_sum)


@jit_helper
def fill_strengths(
    file: Longs, layout: TrieLayout, history: Ints, listed: WordList, log10: Floats
) -> float:
    """Fill in log10 of each word's strength. Return log10 of 1 / Z, the sum of the back-offs."""
    kept_length = _restore_longest_kept(file, layout, history, listed, log10)
    address = root_address(file, layout, history[0] if len(history) else ABSENT)
    backoff_sum = 0.0
    length = 1
    while address != NOWHERE:
        block = block_at(file, layout, address)
        backoff_sum += backoff_of(file, layout, block, length)
        if length > kept_length:
            _apply_context(file, layout, block.features, length, backoff_sum, listed, log10)
            if len(listed.kept_address) and block.features.slots > _MIN_KEPT_SHARE * len(log10):
                row = slot_of(address, len(listed.kept_address))
                listed.kept_address[row] = address
                copy_cells(log10, listed.kept_strengths[row])
        older = history[length] if length < len(history) else ABSENT
        address = child_address(file, layout, block, older)
        length += 1
    return backoff_sum


@jit_helper
def _restore_longest_kept(
    file: Longs, layout: TrieLayout, history: Ints, listed: WordList, log10: Floats
) -> int:
    """Fill in the strengths of the longest kept context, or the unigrams. Return its length."""
    kept_length = kept_row = length = 0
    can_be_kept = len(history) > 0 and len(listed.kept_address) > 0
    address = root_address(file, layout, history[0] if can_be_kept else ABSENT)
    while address != NOWHERE:
        length += 1
        row = slot_of(address, len(listed.kept_address))
        if listed.kept_address[row] == address:
            kept_length = length
            kept_row = row
        older = history[length] if length < len(history) else ABSENT
        address = child_address(file, layout, block_at(file, layout, address), older)
    if kept_length:
        copy_cells(listed.kept_strengths[kept_row], log10)
        return kept_length
    for place in range(np.uint64(len(listed.words))):
        log10[place] = unigram(file, layout, listed.words[place])
    log10[len(listed.words)] = 0.0
    return 0


@jit_helper
def _apply_context(
    file: Longs,
    layout: TrieLayout,
    table: TrieTable,
    length: int,
    backoff_sum: float,
    listed: WordList,
    log10: Floats,
) -> None:
    # log10 s(c, w) = log10 p(w | c) - Σ back-off(c'), over c and its suffixes c'
    if table.slots <= _MAX_SCANNED_PER_WORD * len(listed.words):
        for slot in range(table.slots):
            entry = entry_at(layout, table, slot)
            place = np.uint32(listed.place_of_word[np.uint64(word_at(file, layout, entry))])
            log10[place] = probability_at(file, layout, entry, length) - backoff_sum
        return
    for index in range(np.uint64(len(listed.words))):
        entry = find_entry_branchless(file, layout, table, listed.words[index])
        target = np.uint64(len(listed.words)) if entry == NOWHERE else index
        log10[target] = probability_at(file, layout, entry, length) - backoff_sum
