"""A model's n-grams to the cells that kernels read, a part at a time.

A part's contexts are whole branches, so it is packed alone. The contexts that are a split word are
packed last, above the branches that other parts wrote.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, MOST_WORDS, TrieLayout
from daskmaxent.formats.compiled.packing import BlockForest, Entries, pack
from daskmaxent.formats.compiled.quantize import BINS, Quantizer, codebook_for, histogram
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints, Longs
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import starts_of

_LEAST_USE = 0.1
_NEGLIGIBLE = 3e-6
"""In log10: what rounding to an ARPA file's six decimals can make of 0."""


class ScoredTree(NamedTuple):
    """A part, with the trunk above it. Features that predict `<s>` are left out of the file."""

    tree: NgramTree
    log10: Floats
    """By feature: p(word | context)."""
    backoff: Floats
    """By context: log10 of Z(parent) / Z(context)."""


class SharedScores(NamedTuple):
    unigrams: Floats
    backoff: Floats
    """By split word."""
    bigrams: Pairs
    log10: Floats


class NgramSource(Protocol):
    order: int
    words: int
    split: int
    """How many of the first words are split."""
    parts: int

    def part(self, number: int) -> ScoredTree: ...

    def trunk(self) -> SharedScores:
        """Asked for after every part."""


class _Branches(NamedTuple):
    last: Ints
    older: Ints
    """`ABSENT`, unless the last word is split."""
    address: Longs


def _kept(part: ScoredTree, split: int, is_lossy: bool) -> tuple[Bools, Bools]:
    """The features and the contexts that the part writes. A leaf of weight 0 changes no score,
    only the length of a match, so a lossy file leaves it out."""
    tree, log10, backoff = part
    first = 1 + np.searchsorted(tree.context_word[slice(*tree.context_levels[1:3])], split)
    features = (tree.feature_context >= first) & (tree.feature_word != START)
    contexts = np.arange(len(backoff)) >= first
    if is_lossy:
        inherited = log10.take(tree.feature_parent) + backoff.take(tree.feature_context)
        matters = features & (np.abs(log10 - inherited) > _NEGLIGIBLE)
        features &= _with_ancestors(matters, tree.feature_parent, tree.feature_levels)
        matters = np.abs(backoff) > _NEGLIGIBLE
        matters[tree.feature_context[features]] = True
        contexts &= _with_ancestors(matters, tree.context_parent, tree.context_levels)
    return features, contexts


def _with_ancestors(chosen: Bools, parent: Ints, levels: Longs) -> Bools:
    for first, end in reversed(list(pairwise(levels[1:]))):
        chosen[parent[first:end][chosen[first:end]]] = True
    return chosen


def _by_codebook(part: ScoredTree, features: Bools, contexts: Bools) -> Iterator[Floats]:
    tree = part.tree
    for length in range(1, len(tree.feature_levels) - 1):
        level = slice(*tree.feature_levels[length : length + 2])
        yield part.log10[level][features[level]]
        level = slice(*tree.context_levels[length : length + 2])
        yield part.backoff[level][contexts[level]]


def _uses(log10: Floats, owners: Ints, contexts: int) -> tuple[Floats, Floats]:
    """About how often each feature's and each context's score is used. A context with many
    features is common, and often backs off."""
    features = np.bincount(owners, minlength=contexts)
    return _LEAST_USE + 10**log10 * features.take(owners), _LEAST_USE + features


def _histograms(source: NgramSource, number: int) -> FloatRows:
    tree, log10, backoff = part = source.part(number)
    kept = _kept(part, source.split, is_lossy=True)
    uses = ScoredTree(tree, *_uses(log10, tree.feature_context, len(backoff)))
    return np.stack(list(map(histogram, _by_codebook(part, *kept), _by_codebook(uses, *kept))))


def _packed(
    source: NgramSource, number: int, layout: TrieLayout, coding: Quantizer
) -> tuple[Longs, _Branches]:
    tree = (part := source.part(number)).tree
    features, contexts = _kept(part, source.split, coding.bits <= MAX_QUANTIZED_BITS)
    codes = [coding.codes(v, book) for book, v in enumerate(_by_codebook(part, features, contexts))]
    del part
    log10, backoff = (np.concatenate(codes[first::2], dtype=np.int64) for first in (0, 1))
    del codes
    places, size = np.cumsum(contexts, dtype=np.int32) - 1, len(backoff)
    parents, words = tree.context_parent[contexts], tree.context_word[contexts]
    tops = int(np.count_nonzero(~contexts[parents]))
    feature_starts = starts_of(places.take(tree.feature_context[features]), size)
    child_starts = tops + starts_of(places.take(parents[tops:]), size)
    children = Entries(child_starts, words, np.empty(size, np.int64))
    forest = BlockForest(
        backoff, Entries(feature_starts, tree.feature_word[features], log10), children
    )
    is_whole = parents[:tops] == 0
    last = np.where(is_whole, words[:tops], tree.context_word[parents[:tops]])
    older = np.where(is_whole, np.int32(ABSENT), words[:tops])
    del tree
    return pack(forest, layout), _Branches(last, older, children.payload[:tops].copy())


def _packed_trunk(
    trunk: SharedScores, below: _Branches, layout: TrieLayout, coding: Quantizer
) -> tuple[Longs, Longs]:
    """Its cells, and each split word's address. All addresses are counted from those cells."""
    split, order = len(trunk.backoff), np.argsort(below.last, kind="stable")
    codes = coding.codes(trunk.log10, 0).astype(np.int64)
    features = Entries(starts_of(trunk.bigrams.cause, split), trunk.bigrams.word, codes)
    older, address = (np.pad(each[order], (split, 0)) for each in below[1:])
    children = Entries(split + starts_of(below.last, split), older, address)
    forest = BlockForest(coding.codes(trunk.backoff, 1).astype(np.int64), features, children)
    return pack(forest, layout), address[:split]


def each_part(
    task: Callable[..., Any],
    arguments: list[tuple[Any, ...]],
    runtime: ThreadRuntime,
    show: Callable[[int], None],
) -> Iterator[Any]:
    results: Any = runtime.map(task, arguments)
    with closing(results):
        for done, result in enumerate(results, 1):
            yield result
            show(done)


def _coding(
    source: NgramSource, bits: int, runtime: ThreadRuntime, progress: Progress
) -> Quantizer:
    if bits > MAX_QUANTIZED_BITS or source.order == 1:
        return Quantizer(bits)
    counts = np.zeros((2 * (source.order - 1), BINS))
    show = progress.counter("Choosing the codes", source.parts, "parts", later=1)
    arguments = [(source, number) for number in range(source.parts)]
    for of_part in each_part(_histograms, arguments, runtime, show):
        counts += of_part
    trunk = source.trunk()
    uses = _uses(trunk.log10, trunk.bigrams.cause, source.split)
    counts[:2] += list(map(histogram, (trunk.log10, trunk.backoff), uses))
    return Quantizer(bits, np.stack([codebook_for(each, bits) for each in counts]))


def write_trie(
    write: Callable[[Any], int],
    source: NgramSource,
    lexicon: Longs,
    bits: int,
    runtime: ThreadRuntime,
    progress: Progress,
) -> TrieLayout:
    """`write` appends cells to a file that has some, and returns the place of the first."""
    if source.words > MOST_WORDS:
        raise InputError(
            f"The model has {source.words:,} words, and scoring takes at most {MOST_WORDS:,}. "
            "Train it with --max-vocab."
        )
    coding = _coding(source, bits, runtime, progress)
    layout = TrieLayout.of(source.order, source.words, bits)
    word_table = np.zeros((source.words, 2), np.int64)
    of_split = [_Branches(*Pairs.none(), np.empty(0, np.int64))]
    arguments = [(source, number, layout, coding) for number in range(source.parts)]
    show = progress.counter("Packing", source.parts, "parts")
    for cells, (last, older, address) in each_part(_packed, arguments, runtime, show):
        address, is_whole = address + 64 * write(cells), older == ABSENT
        word_table[last[is_whole], 1] = address[is_whole]
        of_split.append(_Branches(last[~is_whole], older[~is_whole], address[~is_whole]))
    trunk = source.trunk()
    if source.split:
        last, older, address = map(np.concatenate, zip(*of_split, strict=True))
        below = _Branches(last, older, address - 64 * write(b""))
        cells, address = _packed_trunk(trunk, below, layout, coding)
        word_table[: source.split, 1] = address + 64 * write(cells)
    word_table[:, 0] = trunk.unigrams.view(np.int64)
    blocks_end = write(word_table)
    write(lexicon)
    write(coding.codebooks)
    return TrieLayout.of(source.order, source.words, bits, blocks_end)
