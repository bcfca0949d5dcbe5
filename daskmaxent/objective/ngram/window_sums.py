"""The window terms of the cluster expansion: a short sum for each token, over its boosted words.

    plain(w) = s(longest match of w) · (1 + φ(t, w))
    Z        = Z(c, t) + Σ plain(w) · (factor(w) - 1)     over the words that the window boosts

So a pass costs the tokens times their boosted words. It takes the tokens by condition and then by
history. Arrays over the vocabulary hold each word's longest match and 1 + φ for the token at hand,
and the next token rewrites only what differs. Windows are read from the stream of words, never
stored. `ngram_sums.py` and `condition_sums.py` define the symbols.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.condition_sums import ConditionEntries
from daskmaxent.objective.ngram.ngram_sums import MIN_Z_RATIO
from daskmaxent.objective.ngram.suffix_tree import NgramTree, length_at
from daskmaxent.objective.ngram.word_window import WindowBuffers, WindowTable, gather_boosted
from daskmaxent.objective.terms import WindowTerms
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_order, starts_of


class WindowTokens(NamedTuple):
    """A shard's tokens, in the order of the pass."""

    context: Ints
    condition: Ints
    group: Ints
    position: Longs
    earlier: Ints
    """A window ends just before its `position` in the stream, and has this many words at most."""
    counts: Floats
    """A token of the text counts 1, and a pseudo-count may be anything."""
    stream: Ints
    feature_starts: Longs
    """Where each context's features begin in the tree."""


class WindowInputs(NamedTuple):
    strength: Floats
    entry_factor: Floats
    """1 + φ for each entry."""
    window_factor: Floats
    """exp(weight) for each window feature."""
    group_z: Floats
    """Z(c, t) for each group, without the window terms."""


class MassSums(NamedTuple):
    """What the pass adds to. The rows have one column, or for IIS column M - 1 has degree M."""

    reach: Floats
    ngram: FloatRows
    entry: FloatRows
    window: FloatRows


class TokenScratch(NamedTuple):
    """What the pass keeps for the token at hand."""

    # By word:
    longest: Ints
    entry_of: Ints
    entry_factor: Floats
    entry_mass: Floats
    """The mass that has yet to be added to the word's entry."""
    # By place in the window's list, plain(w) and M - 1:
    plain: Floats
    column: Ints
    path: Ints
    """`path[k]` is the token's context of k words, or 0 if it has none."""
    next_path: Ints

    @classmethod
    def allocate(cls, words: int, order: int) -> "TokenScratch":
        return cls(
            longest=np.arange(words, dtype=np.int32),
            entry_of=np.full(words, -1, np.int32),
            entry_factor=np.ones(words),
            entry_mass=np.zeros(words),
            plain=np.empty(words),
            column=np.empty(words, np.int32),
            path=np.zeros(order, np.int32),
            next_path=np.zeros(order, np.int32),
        )


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_window_terms(
    tree: NgramTree,
    entries: ConditionEntries,
    table: WindowTable,
    tokens: WindowTokens,
    inputs: WindowInputs,
    window: WindowBuffers,
    scratch: TokenScratch,
    out: MassSums,
) -> float:
    """Add each token's count / Z to its group, and its window's masses. Return Σ count · log Z."""
    entry_factor = scratch.entry_factor
    log_z = 0.0
    token = 0
    while token < len(tokens.context):
        condition = tokens.condition[token]
        for entry in range(entries.starts[condition], entries.starts[condition + 1]):
            word = entries.word[entry]
            scratch.entry_of[word] = entry
            entry_factor[word] = inputs.entry_factor[entry]
            scratch.entry_mass[word] = 0.0
        while token < len(tokens.context) and tokens.condition[token] == condition:
            _set_context(tree, tokens.feature_starts, tokens.context[token], scratch)
            position = tokens.position[token]
            recent = tokens.stream[position - tokens.earlier[token] : position]
            listed, active = gather_boosted(table, inputs.window_factor, recent, token, window)
            # Z = Z(c, t) + Σ (boosted(w) - plain(w)), where boosted(w) = factor(w) · plain(w)
            added = 0.0
            for place in range(listed):
                target = np.uint32(window.words[place])
                plain = inputs.strength[np.uint32(scratch.longest[target])] * entry_factor[target]
                boosted = window.factor[place] * plain
                scratch.plain[place] = plain
                window.factor[place] = boosted  # The helpers below read it there.
                added += boosted - plain
            group_z = inputs.group_z[tokens.group[token]]
            z = group_z + added if group_z + added > MIN_Z_RATIO * group_z else np.nan
            reach = tokens.counts[token] / z
            log_z += tokens.counts[token] * np.log(z)
            out.reach[tokens.group[token]] += reach
            if out.ngram.shape[1] == 1:
                _add_masses(listed, active, reach, window, scratch, out)
            else:
                firing = entries.firing
                _add_masses_by_degree(tree, firing, listed, active, reach, window, scratch, out)
            token += 1
        for entry in range(entries.starts[condition], entries.starts[condition + 1]):
            word = entries.word[entry]
            out.entry[entry, 0] += scratch.entry_mass[word]
            scratch.entry_of[word] = -1
            entry_factor[word] = 1.0
    return log_z


@jit_helper
def _set_context(tree: NgramTree, starts: Longs, context: int, scratch: TokenScratch) -> None:
    """Update each word's longest match: undo the contexts that differ, and apply the new ones."""
    path, next_path, longest = scratch.path, scratch.next_path, scratch.longest
    context_length = length_at(tree.context_levels, tree.level_lengths, context)
    for length in range(len(path) - 1, 0, -1):
        old = path[length]
        next_path[length] = 0
        if length <= context_length:
            next_path[length] = context
            context = tree.context_parent[context]
        if old and old != next_path[length]:
            for feature in range(np.uint64(starts[old]), np.uint64(starts[old + 1])):
                longest[np.uint32(tree.feature_word[feature])] = tree.feature_parent[feature]
    for length in range(1, len(path)):
        new = next_path[length]
        if new and new != path[length]:
            for feature in range(np.uint64(starts[new]), np.uint64(starts[new + 1])):
                longest[np.uint32(tree.feature_word[feature])] = feature
        path[length] = new


@jit_helper
def _add_masses(
    listed: int,
    active: int,
    reach: float,
    window: WindowBuffers,
    scratch: TokenScratch,
    out: MassSums,
) -> None:
    boosted, ends = window.factor, window.band_ends
    words = len(scratch.longest)
    # A word's longest match and its entry gain (boosted - plain) · count / Z.
    # Each of its window features gains boosted · count / Z.
    for band in range(len(ends)):
        # The words that only pairs boost come last, and are in no band.
        is_band = band + 1 < len(ends)
        rows = out.window[band * words :]
        for place in range(np.uint64(ends[band]), np.uint64(ends[band + 1] if is_band else listed)):
            word = np.uint32(window.words[place])
            extra = (boosted[place] - scratch.plain[place]) * reach
            out.ngram[np.uint32(scratch.longest[word]), 0] += extra
            scratch.entry_mass[word] += extra
            if is_band:
                rows[word, 0] += boosted[place] * reach
    rows = out.window[(len(ends) - 1) * words :]
    for index in range(active):
        pair = np.uint32(window.active_pairs[index])
        rows[pair, 0] += boosted[np.uint32(window.pair_place[index])] * reach


@jit_helper
def _add_masses_by_degree(
    tree: NgramTree,
    firing: Ints,
    listed: int,
    active: int,
    reach: float,
    window: WindowBuffers,
    scratch: TokenScratch,
    out: MassSums,
) -> None:
    """Move each boosted word's mass from its degree without window features to its true degree."""
    boosted, ends, column = window.factor, window.band_ends, scratch.column
    words = len(scratch.longest)
    # M = a band's feature + active pairs + condition features + the order of the longest match
    for place in range(listed):
        column[place] = place < ends[-1]
    for index in range(active):
        column[window.pair_place[index]] += 1
    band = 0
    for place in range(listed):
        word = window.words[place]
        feature, entry = scratch.longest[word], scratch.entry_of[word]
        plain_column = firing[entry] if entry >= 0 else 0
        plain_column += length_at(tree.feature_levels, tree.level_lengths, feature)
        column[place] += plain_column
        plain_mass = scratch.plain[place] * reach
        boosted_mass = boosted[place] * reach
        out.ngram[feature, plain_column] -= plain_mass
        out.ngram[feature, column[place]] += boosted_mass
        if entry >= 0:
            out.entry[entry, plain_column] -= plain_mass
            out.entry[entry, column[place]] += boosted_mass
        if place < ends[-1]:
            while place >= ends[band + 1]:
                band += 1
            out.window[band * words + word, column[place]] += boosted_mass
    for index in range(active):
        place = window.pair_place[index]
        row = (len(ends) - 1) * words + window.active_pairs[index]
        out.window[row, column[place]] += boosted[place] * reach


class _IncomingPairs(NamedTuple):
    """The pairs, grouped by the word that they boost."""

    starts: Longs
    pair: Ints
    source: Ints
    """For each pair, the word that must be in the window."""
    seen_at: Ints
    """For each word, the last token whose window had it."""


def count_firing(terms: WindowTerms, tokens: WindowTokens, predicted: Ints) -> Floats:
    """Return how often each window feature fires for the word that came."""
    sources, words = terms.pairs
    by_word = sort_order([words], len(words))
    seen_at = np.full(terms.words, -1, np.int32)
    incoming = _IncomingPairs(starts_of(words, terms.words), by_word, sources, seen_at)
    counts = np.zeros(terms.size)
    _count_firing(terms.table, tokens, predicted, incoming, counts)
    return counts


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def _count_firing(
    table: WindowTable, tokens: WindowTokens, predicted: Ints, incoming: _IncomingPairs, out: Floats
) -> None:
    windows = table.windows
    words = len(table.pair_starts) - 1
    for token in range(len(predicted)):
        word, position, earlier = predicted[token], tokens.position[token], tokens.earlier[token]
        band = 0
        for distance in range(1, min(earlier, windows[-1]) + 1):
            band += distance > windows[band]
            if tokens.stream[np.uint64(position - distance)] == word:
                out[band * words + word] += 1
                break
        if incoming.starts[word] < incoming.starts[word + 1]:
            for place in range(position - min(earlier, windows[table.pair_bands - 1]), position):
                incoming.seen_at[np.uint32(tokens.stream[np.uint64(place)])] = token
            for pair in incoming.pair[incoming.starts[word] : incoming.starts[word + 1]]:
                out[len(windows) * words + pair] += incoming.seen_at[incoming.source[pair]] == token
