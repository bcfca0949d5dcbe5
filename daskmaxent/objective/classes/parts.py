"""Splitting a subproblem that is too large for one task, by history.

Its rows are cut into *parts*, which are ranges of a *key* made of the history's columns. A context
whose rows are sure to lie in one part is local to it. The others *span* the parts, and their
features belong to the subproblem's *heads*. A part holds those fixed while it solves for its own,
as it does the shared weights, and each head then moves them by the sums from all the parts.

The first head has the roots and the first chain. The other chains' contexts are dealt out among the
heads by the value of their first column. So no task holds more than a share of the features.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import WORD, Chain, ClassFactorization, words_back
from daskmaxent.objective.classes.levels import (
    FeatureSelection,
    Level,
    chain_levels,
    root_level,
    select_features,
)
from daskmaxent.objective.classes.matching import features_of, find_pairs, match_level
from daskmaxent.objective.classes.subproblem import (
    SpanningFeatures,
    Subproblem,
    SubproblemContexts,
    SubproblemFeatures,
    assemble,
    build_levels,
)
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, IntRows, Ints
from daskmaxent.util.sorting import sort_order

_ANY = ABSENT - 1
"""A cut's later columns have this value, which sorts before all others."""
_HEAD_COST = 2
"""A feature takes so many times as much memory in a head as in a part."""
_CUT_LEEWAY = 0.25
"""A cut may move by this share of a part, to where fewer contexts span it."""


class Head(NamedTuple):
    number: int
    """That of its subproblem."""
    features: SubproblemFeatures


class Split(NamedTuple):
    subproblem: int
    cuts: IntRows
    """[cut, column of the key]: the keys at which the second and later parts begin."""

    @property
    def parts(self) -> int:
        return len(self.cuts) + 1

    def heads(self, factorization: ClassFactorization) -> int:
        """Return how many it takes for a head to need no more memory than a part can.

        A row has at most a feature in each level, and one in each chain that spans throughout.
        """
        key = key_columns(factorization, self.subproblem)
        later_chains = factorization.chains_of(self.subproblem)[2:]
        spanning = sum(not _known_columns(key, chain, 1) for chain in later_chains)
        levels = len(factorization.level_columns(self.subproblem))
        return max(math.ceil(_HEAD_COST * self.parts * spanning / levels), 1)

    def part_of(self, factorization: ClassFactorization, rows: Columns) -> Ints:
        keys = history_keys(factorization, self.subproblem, rows)
        return _sortable(self.cuts).searchsorted(_sortable(keys), "right").astype(np.int32)


def key_columns(factorization: ClassFactorization, number: int) -> list[str]:
    """The key begins with the columns that most of the contexts have, so that few of those span.
    For a class, `c1` is fixed, and so is `w1` where the class is one common word."""
    longest = max(map(words_back, factorization.level_columns(number)))
    words = [f"w{back}" for back in range(1, longest + 1)]
    if factorization.predicted_by(number) == WORD:
        return ["c1", *words]
    return ["c2", "w2", "w1", *words[2:]] if longest > 1 else words


def _known_columns(key: list[str], chain: Chain, length: int) -> int:
    """Return how many of the key's first columns a context of the chain fixes the values of."""
    columns = chain.columns[:length]
    classes = [f"c{column[1:]}" for column in columns if words_back(column)]
    return len(list(takewhile({*columns, *classes}.__contains__, key)))


def history_keys(factorization: ClassFactorization, number: int, rows: Columns) -> IntRows:
    """Return the keys as [row, column]."""
    columns = key_columns(factorization, number)
    return np.stack([factorization.column_values(column, rows) for column in columns], axis=1)


def _sortable(keys: IntRows) -> np.ndarray:
    """Return each key as one string of bytes, which sorts as the key does."""
    return (keys - _ANY).astype(">u4").view(f"S{4 * keys.shape[1]}").ravel()


def choose_split(number: int, sampled_keys: IntRows, parts: int) -> Split:
    """Cut into about so many parts of about the same size, going by an even sample of the keys."""
    _, firsts, counts = np.unique(_sortable(sampled_keys), return_index=True, return_counts=True)
    distinct = sampled_keys[firsts]
    # A cut before a key needs its columns up to the first in which the key before it differs.
    needed = 1 + (distinct[1:] != distinct[:-1]).argmax(axis=1)
    parts = min(parts, len(distinct))
    shares = parts * np.cumsum(counts[:-1]) / counts.sum()
    chosen = set()
    for part in range(1, parts):
        distance = np.abs(shares - part)
        nearby = np.flatnonzero(distance <= max(_CUT_LEEWAY, distance.min()))
        chosen.add(nearby[np.lexsort((distance[nearby], needed[nearby]))[0]])
    places = np.array(sorted(chosen), np.int64)
    is_needed = np.arange(distinct.shape[1]) < needed[places, None]
    return Split(number, np.where(is_needed, distinct[places + 1], np.int32(_ANY)))


def spanning_rows(
    factorization: ClassFactorization, split: Split, part: int, rows: Columns
) -> Iterator[Columns]:
    """Yield, for each head in turn and each chain, what the part's rows add to its counts."""
    key = key_columns(factorization, split.subproblem)
    keys = history_keys(factorization, split.subproblem, rows)
    # A row's context spans if it fixes no more of the key than the row has in common with a cut.
    in_common = np.zeros(len(keys), np.int64)
    for cut in split.cuts[max(part - 1, 0) : part + 1]:
        all_but_last = np.count_nonzero(cut != _ANY) - 1
        agrees = np.logical_and.accumulate(keys[:, :all_but_last] == cut[:all_but_last], axis=1)
        in_common = np.maximum(in_common, agrees.sum(axis=1))

    heads = split.heads(factorization)
    by_chain = []
    for index, chain in enumerate(factorization.chains_of(split.subproblem)):
        chain_rows = factorization.chain_rows(chain, rows)
        for length, column in enumerate(chain.columns, 1):
            spans = _known_columns(key, chain, length) <= in_common
            chain_rows[column] = np.where(spans, chain_rows[column], np.int32(ABSENT))
        if chain.columns:
            chain_rows = take_rows(chain_rows, chain_rows[chain.columns[0]] != ABSENT)
        chain_rows = _add_equal_rows(chain_rows)
        dealt_by = chain_rows[chain.columns[0]] if index > 1 else np.zeros_like(chain_rows["word"])
        by_chain.append((chain_rows, dealt_by % heads))
    for head in range(heads):
        yield from (take_rows(chain_rows, owner == head) for chain_rows, owner in by_chain)


def _add_equal_rows(rows: Columns) -> Columns:
    keys = [column for name, column in rows.items() if name != "count"]
    rows = take_rows(rows, sort_order(keys, len(rows["count"])))
    counts = rows.pop("count")
    is_first = np.arange(len(counts)) == 0
    for column in rows.values():
        is_first[1:] |= column[1:] != column[:-1]
    totals = np.bincount(np.cumsum(is_first) - 1, counts).astype(np.float64)
    return take_rows(rows, is_first) | {"count": totals}


def build_head(
    factorization: ClassFactorization,
    number: int,
    is_first: bool,
    by_chain: Iterator[Columns],
    selection: FeatureSelection,
) -> Head:
    """`by_chain` yields each chain's `spanning_rows`, those of all the parts together."""
    outcomes = factorization.outcomes(number)
    levels = [root_level(next(by_chain), len(outcomes))]
    for chain, rows in zip(factorization.chains_of(number)[1:], by_chain, strict=True):
        levels += chain_levels(chain, rows, False, selection, levels)
    kept = select_features(levels, outcomes, selection)
    if not is_first:
        size = sum(len(level.feature_parent) for level in levels)
        kept = np.ones(size, np.bool_) if kept is None else kept.copy()
        kept[1 : 1 + len(outcomes)] = False
    return Head(number, SubproblemFeatures.of(levels, kept))


def build_part(
    factorization: ClassFactorization,
    number: int,
    rows: Columns,
    selection: FeatureSelection,
    heads: Iterable[Head],
    check_size: Callable[[int], None],
) -> Subproblem:
    """Do as `build_subproblem` does, but take the features of spanning contexts from the heads."""
    # A spanning context is needed here even if only the other parts' rows give it any features.
    levels = build_levels(factorization, number, rows, selection.without_cutoffs(), check_size)
    found = SubproblemFeatures.of(levels, None)
    spans = np.zeros(len(found.contexts.parent), np.bool_)
    by_head, outcomes, owners = [], [], []
    for _, head in heads:
        head_context = _match_contexts(head.contexts, found.contexts)
        matched = np.flatnonzero(head_context != ABSENT).astype(np.int32)
        numbers, sizes = features_of(head.contexts, head_context[matched])
        spans[matched] = True
        by_head.append(numbers)
        outcomes.append(head.outcome.take(numbers))
        owners.append(matched.repeat(sizes))
    spanning = Pairs(np.concatenate(owners), np.concatenate(outcomes))
    del outcomes, owners

    found_context = found.contexts.of_features()
    kept = selection.kept
    if kept is None:
        kept = ~spans.take(found_context) & _passes_cutoff(levels, selection)
        kept[0] = True
    features = SubproblemFeatures.of(levels, kept)
    row_contexts = [level.row_context for level in levels]
    parent = found.parent[kept]
    del levels, found

    parent_context = found_context.take(parent)
    children = np.flatnonzero((parent != 0) & spans.take(parent_context)).astype(np.int32)
    wanted = Pairs(parent_context.take(children), features.outcome.take(children))
    parents = find_pairs(spanning, np.arange(len(spanning.word), dtype=np.int32), wanted)
    has_parent = parents != ABSENT  # Pruning may have cut it.

    bounds = features.contexts.bounds()
    firsts = np.flatnonzero(np.diff(spanning.context, prepend=ABSENT))
    ends = np.append(firsts, len(spanning.context))[1:]
    bounds[spanning.context.take(firsts)] = features.size + np.stack([firsts, ends], axis=1)
    outcome = np.append(features.outcome, spanning.word)
    part = assemble(factorization, number, rows, features, row_contexts, bounds, outcome)
    links = SpanningFeatures(by_head, children[has_parent], parents[has_parent])
    return part._replace(spanning=links)


def _match_contexts(known: SubproblemContexts, wanted: SubproblemContexts) -> Ints:
    """Return the number that each wanted context has among the known ones, or `ABSENT`."""
    matched = np.full(len(wanted.parent), ABSENT, np.int32)
    matched[0] = 0
    for level in range(1, len(wanted.levels) - 1):
        span = wanted.level(level)
        parents = matched.take(wanted.parent[span])
        asked = np.flatnonzero(parents != ABSENT)
        matched[span][asked] = match_level(known, level, parents[asked], wanted.value[span][asked])
    return matched


def _passes_cutoff(levels: list[Level], selection: FeatureSelection) -> Bools:
    cutoffs = [selection.cutoff(level.column) for level in levels]
    by_level = zip(levels, cutoffs, strict=True)
    return np.concatenate([(cut == 1) | (level.feature_count >= cut) for level, cut in by_level])
