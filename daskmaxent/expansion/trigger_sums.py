"""The trigger terms of the cluster expansion: one short sum a token, over its triggered words.

Tokens are visited by condition and then by history. Arrays over the vocabulary hold each word's
longest match and condition factor for the token at hand; moving to the next token rewrites only
what differs. Windows are read from the stream of words, never stored.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import FloatRows, Floats, Ints, Longs
from daskmaxent.compiled import helper, kernel
from daskmaxent.expansion.condition_layout import Entries
from daskmaxent.expansion.ngram_sums import CANCELLED
from daskmaxent.features.ngrams import NgramTree
from daskmaxent.features.triggers import Triggers, Window, gather_triggered


class Visits(NamedTuple):
    """A shard's tokens, in the order of the pass."""

    context: Ints
    condition: Ints
    group: Ints
    position: Longs
    """The window ends just before this place in the stream."""
    earlier: Ints
    stream: Ints
    feature_starts: Longs


class Factors(NamedTuple):
    strength: Floats
    entry: Floats
    trigger: Floats
    partition: Floats
    """Of each group, without triggers."""


class Masses(NamedTuple):
    """What the pass adds to. One column each for expectations; or column M - 1 for degree M."""

    reach: Floats
    ngram: FloatRows
    entry: FloatRows
    """With a spare last row for words that have no entry."""
    trigger: FloatRows


class Workspace(NamedTuple):
    longest: Ints
    entry_of: Ints
    entry_factor: Floats
    fired: Ints
    plain_mass: Floats
    path: Ints
    next_path: Ints

    @classmethod
    def fresh(cls, words: int, entries: Entries, order: int) -> "Workspace":
        return cls(
            longest=np.arange(words, dtype=np.int32),
            entry_of=np.full(words, len(entries.word), np.int32),
            entry_factor=np.ones(words),
            fired=np.zeros(words, np.int32),
            plain_mass=np.empty(words),
            path=np.zeros(order, np.int32),
            next_path=np.zeros(order, np.int32),
        )


@helper
def _set_condition(entries: Entries, factor: Floats, old: int, new: int, work: Workspace) -> None:
    if old >= 0:
        for entry in range(entries.starts[old], entries.starts[old + 1]):
            work.entry_of[entries.word[entry]] = len(entries.word)
            work.entry_factor[entries.word[entry]] = 1.0
    for entry in range(entries.starts[new], entries.starts[new + 1]):
        work.entry_of[entries.word[entry]] = entry
        work.entry_factor[entries.word[entry]] = factor[entry]


@helper
def _set_context(tree: NgramTree, starts: Longs, context: int, work: Workspace) -> None:
    """`path[k]` is the current context of k words, or 0."""
    path, wanted = work.path, work.next_path
    for length in range(len(path) - 1, 0, -1):
        wanted[length] = 0
        if context >= tree.context_levels[length]:
            wanted[length] = context
            context = tree.context_parent[context]
        if path[length] != wanted[length] and path[length]:
            for feature in range(starts[path[length]], starts[path[length] + 1]):
                work.longest[np.uint32(tree.feature_word[feature])] = tree.feature_parent[feature]
    for length in range(1, len(path)):
        if path[length] != wanted[length] and wanted[length]:
            for feature in range(starts[wanted[length]], starts[wanted[length] + 1]):
                work.longest[np.uint32(tree.feature_word[feature])] = feature
        path[length] = wanted[length]


@helper
def _file_by_degree(
    tree: NgramTree,
    entries: Entries,
    triggers: Triggers,
    found: int,
    active: int,
    share: float,
    window: Window,
    work: Workspace,
    out: Masses,
) -> None:
    """Move the triggered words' mass to their degree, and leave that column in `fired`."""
    for index in range(found):
        work.fired[window.triggered[index]] = index < window.band_ends[-1]
    for index in range(active):
        work.fired[triggers.pair_word[window.active_pairs[index]]] += 1
    for index in range(found):
        word = window.triggered[index]
        feature, entry = work.longest[word], work.entry_of[word]
        column = entries.firing[entry] if entry < len(entries.firing) else 0
        for length in range(1, len(tree.feature_levels) - 1):
            column += feature >= tree.feature_levels[length]
        work.fired[word] += column
        plain, boosted = work.plain_mass[index] * share, window.boost[word] * share
        out.ngram[feature, column] -= plain
        out.ngram[feature, work.fired[word]] += boosted
        out.entry[entry, column] -= plain
        out.entry[entry, work.fired[word]] += boosted


@kernel
def add_trigger_terms(
    tree: NgramTree,
    entries: Entries,
    triggers: Triggers,
    visits: Visits,
    factors: Factors,
    window: Window,
    work: Workspace,
    out: Masses,
) -> float:
    """Add each token's 1 / Z to its group and its triggers' terms to the masses; sum log Z."""
    triggered, boost, plain_mass = window.triggered, window.boost, work.plain_mass
    strength, longest, fired = factors.strength, work.longest, work.fired
    words, by_degree = len(boost), out.ngram.shape[1] > 1
    log_sum, condition = 0.0, -1
    for token in range(len(visits.context)):
        if visits.condition[token] != condition:
            _set_condition(entries, factors.entry, condition, visits.condition[token], work)
            condition = visits.condition[token]
        _set_context(tree, visits.feature_starts, visits.context[token], work)
        position = visits.position[token]
        recent = visits.stream[position - visits.earlier[token] : position]
        found, active = gather_triggered(triggers, factors.trigger, recent, token, window)

        added = 0.0
        for index in range(found):
            word = np.uint32(triggered[index])
            plain_mass[index] = strength[np.uint32(longest[word])] * work.entry_factor[word]
            boost[word] *= plain_mass[index]  # From here on, the word's whole mass.
            added += boost[word] - plain_mass[index]
        plain = factors.partition[visits.group[token]]
        partition = plain + added if plain + added > CANCELLED * plain else np.nan
        share = 1.0 / partition
        log_sum += np.log(partition)
        out.reach[visits.group[token]] += share

        if by_degree:
            _file_by_degree(tree, entries, triggers, found, active, share, window, work, out)
        else:
            for index in range(found):
                word = np.uint32(triggered[index])
                extra = (boost[word] - plain_mass[index]) * share
                out.ngram[np.uint32(longest[word]), 0] += extra
                out.entry[np.uint32(work.entry_of[word]), 0] += extra
        for band in range(len(triggers.windows)):
            for index in range(
                np.uint64(window.band_ends[band]), np.uint64(window.band_ends[band + 1])
            ):
                word = np.uint32(triggered[index])
                row = np.uint64(band * words + word)
                out.trigger[row, np.uint32(fired[word])] += boost[word] * share
        for index in range(active):
            pair = np.uint32(window.active_pairs[index])
            word = np.uint32(triggers.pair_word[pair])
            row = np.uint64(len(triggers.windows) * words + pair)
            out.trigger[row, np.uint32(fired[word])] += boost[word] * share
        for index in range(found):
            boost[np.uint32(triggered[index])] = 1.0
    return log_sum


@kernel
def count_triggers(
    triggers: Triggers, visits: Visits, predicted: Ints, ones: Floats, window: Window, out: Floats
) -> None:
    """How often each trigger fires for the word that came."""
    words = len(window.boost)
    for token in range(len(predicted)):
        position = visits.position[token]
        recent = visits.stream[position - visits.earlier[token] : position]
        _, active = gather_triggered(triggers, ones, recent, token, window)
        word = predicted[token]
        if window.seen_at[word] != token:
            continue
        for band in range(len(triggers.windows)):
            for index in range(window.band_ends[band], window.band_ends[band + 1]):
                if window.triggered[index] == word:
                    out[band * words + word] += 1
        for index in range(active):
            if triggers.pair_word[window.active_pairs[index]] == word:
                out[len(triggers.windows) * words + window.active_pairs[index]] += 1
