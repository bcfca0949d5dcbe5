"""The per-token terms of the cluster expansion: one short sum a token, over its raised words.

Tokens are visited by condition and then by history. Arrays over the vocabulary hold each word's
longest match and condition factor for the token at hand; moving to the next token rewrites only
what differs. Windows are read from the stream of words, never stored.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.condition_sums import Entries
from daskmaxent.objective.ngram.ngram_sums import CANCELLED
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.ngram.word_window import WindowBuffers, WindowTable, gather_boosted
from daskmaxent.objective.terms import WindowTerms
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_order, starts_of


class Visits(NamedTuple):
    """A shard's tokens, in the order of the pass."""

    context: Ints
    condition: Ints
    group: Ints
    position: Longs
    """The window ends just before this place in the stream."""
    earlier: Ints
    times: Floats
    """1 for a token of the text."""
    stream: Ints
    feature_starts: Longs


class Factors(NamedTuple):
    strength: Floats
    entry: Floats
    per_token: Floats
    partition: Floats
    """Of each group, without per-token terms."""


class Masses(NamedTuple):
    """What the pass adds to. One column each for expectations; or column M - 1 for degree M."""

    reach: Floats
    ngram: FloatRows
    entry: FloatRows
    per_token: FloatRows


class Workspace(NamedTuple):
    """Arrays by word, by place in the window's list, and by length of context."""

    longest: Ints
    entry_of: Ints
    entry_factor: Floats
    entry_mass: Floats
    """Not yet added to the word's entry."""
    plain_mass: Floats
    column: Ints
    path: Ints
    next_path: Ints

    @classmethod
    def fresh(cls, words: int, order: int) -> "Workspace":
        return cls(
            longest=np.arange(words, dtype=np.int32),
            entry_of=np.full(words, -1, np.int32),
            entry_factor=np.ones(words),
            entry_mass=np.zeros(words),
            plain_mass=np.empty(words),
            column=np.empty(words, np.int32),
            path=np.zeros(order, np.int32),
            next_path=np.zeros(order, np.int32),
        )


@jit_helper
def _set_context(tree: NgramTree, starts: Longs, context: int, work: Workspace) -> None:
    """`path[k]` is the current context of k words, or 0."""
    path, wanted, longest = work.path, work.next_path, work.longest
    for length in range(len(path) - 1, 0, -1):
        old, wanted[length] = path[length], 0
        if context >= tree.context_levels[length]:
            wanted[length] = context
            context = tree.context_parent[context]
        if old and old != wanted[length]:
            for feature in range(np.uint64(starts[old]), np.uint64(starts[old + 1])):
                longest[np.uint32(tree.feature_word[feature])] = tree.feature_parent[feature]
    for length in range(1, len(path)):
        new = wanted[length]
        if new and new != path[length]:
            for feature in range(np.uint64(starts[new]), np.uint64(starts[new + 1])):
                longest[np.uint32(tree.feature_word[feature])] = feature
        path[length] = new


@jit_helper
def _add_expectations(
    found: int, active: int, share: float, window: WindowBuffers, work: Workspace, out: Masses
) -> None:
    mass, ends, words = window.factor, window.band_ends, len(work.longest)
    for band in range(len(ends)):
        # The words that only pairs raise come last, and have no row of their own.
        is_self = band + 1 < len(ends)
        rows = out.per_token[band * words :]
        for place in range(np.uint64(ends[band]), np.uint64(ends[band + 1] if is_self else found)):
            word = np.uint32(window.words[place])
            extra = (mass[place] - work.plain_mass[place]) * share
            out.ngram[np.uint32(work.longest[word]), 0] += extra
            work.entry_mass[word] += extra
            if is_self:
                rows[word, 0] += mass[place] * share
    rows = out.per_token[(len(ends) - 1) * words :]
    for index in range(active):
        pair, listed = np.uint32(window.active_pairs[index]), np.uint32(window.pair_place[index])
        rows[pair, 0] += mass[listed] * share


@jit_helper
def _add_by_degree(
    levels: Longs,
    firing: Ints,
    found: int,
    active: int,
    share: float,
    window: WindowBuffers,
    work: Workspace,
    out: Masses,
) -> None:
    """Move each raised word's mass from its degree without these terms to its true one."""
    mass, ends, column, words = window.factor, window.band_ends, work.column, len(work.longest)
    for place in range(found):
        column[place] = place < ends[-1]
    for index in range(active):
        column[window.pair_place[index]] += 1
    band = 0
    for place in range(found):
        word = window.words[place]
        feature, entry = work.longest[word], work.entry_of[word]
        plain_column = firing[entry] if entry >= 0 else 0
        for length in range(1, len(levels) - 1):
            plain_column += feature >= levels[length]
        column[place] += plain_column
        plain, boosted = work.plain_mass[place] * share, mass[place] * share
        out.ngram[feature, plain_column] -= plain
        out.ngram[feature, column[place]] += boosted
        if entry >= 0:
            out.entry[entry, plain_column] -= plain
            out.entry[entry, column[place]] += boosted
        if place < ends[-1]:
            while place >= ends[band + 1]:
                band += 1
            out.per_token[band * words + word, column[place]] += boosted
    for index in range(active):
        place, row = window.pair_place[index], (len(ends) - 1) * words + window.active_pairs[index]
        out.per_token[row, column[place]] += mass[place] * share


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_window_terms(
    tree: NgramTree,
    entries: Entries,
    table: WindowTable,
    visits: Visits,
    factors: Factors,
    window: WindowBuffers,
    work: Workspace,
    out: Masses,
) -> float:
    """Add each token's count / Z to its group and its window's terms to the masses; sum log Z."""
    mass, plain_mass, entry_factor = window.factor, work.plain_mass, work.entry_factor
    log_sum, token = 0.0, 0
    while token < len(visits.context):
        condition = visits.condition[token]
        for entry in range(entries.starts[condition], entries.starts[condition + 1]):
            word = entries.word[entry]
            work.entry_of[word], entry_factor[word] = entry, factors.entry[entry]
            work.entry_mass[word] = 0.0
        while token < len(visits.context) and visits.condition[token] == condition:
            _set_context(tree, visits.feature_starts, visits.context[token], work)
            position = visits.position[token]
            recent = visits.stream[position - visits.earlier[token] : position]
            found, active = gather_boosted(table, factors.per_token, recent, token, window)
            added = 0.0
            for place in range(found):
                listed = np.uint32(window.words[place])
                plain = factors.strength[np.uint32(work.longest[listed])] * entry_factor[listed]
                boosted = mass[place] * plain
                plain_mass[place], mass[place] = plain, boosted
                added += boosted - plain
            plain = factors.partition[visits.group[token]]
            partition = plain + added if plain + added > CANCELLED * plain else np.nan
            share = visits.times[token] / partition
            log_sum += visits.times[token] * np.log(partition)
            out.reach[visits.group[token]] += share
            if out.ngram.shape[1] == 1:
                _add_expectations(found, active, share, window, work, out)
            else:
                levels = tree.feature_levels
                _add_by_degree(levels, entries.firing, found, active, share, window, work, out)
            token += 1
        for entry in range(entries.starts[condition], entries.starts[condition + 1]):
            word = entries.word[entry]
            out.entry[entry, 0] += work.entry_mass[word]
            work.entry_of[word], entry_factor[word] = -1, 1.0
    return log_sum


class _Incoming(NamedTuple):
    """The pairs by the word that they raise."""

    starts: Longs
    pair: Ints
    cause: Ints
    seen_at: Ints


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def _count_firing(
    table: WindowTable, visits: Visits, predicted: Ints, incoming: _Incoming, out: Floats
) -> None:
    windows, words = table.windows, len(table.pair_starts) - 1
    for token in range(len(predicted)):
        word, position, earlier = predicted[token], visits.position[token], visits.earlier[token]
        band = 0
        for distance in range(1, min(earlier, windows[-1]) + 1):
            band += distance > windows[band]
            if visits.stream[np.uint64(position - distance)] == word:
                out[band * words + word] += 1
                break
        if incoming.starts[word] < incoming.starts[word + 1]:
            for place in range(position - min(earlier, windows[table.pair_bands - 1]), position):
                incoming.seen_at[np.uint32(visits.stream[np.uint64(place)])] = token
            for pair in incoming.pair[incoming.starts[word] : incoming.starts[word + 1]]:
                out[len(windows) * words + pair] += incoming.seen_at[incoming.cause[pair]] == token


def count_firing(terms: WindowTerms, visits: Visits, predicted: Ints) -> Floats:
    """How often each feature fires for the word that came."""
    table, pairs = terms.table, terms.pairs
    words, counts = terms.words, np.zeros(terms.size)
    by_word = sort_order([pairs.word], len(pairs.word))
    unseen = np.full(words, -1, np.int32)
    incoming = _Incoming(starts_of(pairs.word, words), by_word, pairs.cause, unseen)
    _count_firing(table, visits, predicted, incoming, counts)
    return counts
