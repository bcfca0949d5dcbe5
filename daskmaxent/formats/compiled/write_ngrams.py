"""Writing a model's n-grams as the trie of a compiled file, a part at a time.

A *branch* is all the contexts that end in one word or, if that is split, in a split context and one
more word. A part has whole branches, so it is packed alone. The split contexts are packed last,
from the longest to the shortest, above the branches that the parts wrote.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.container import CompiledWriter
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, MAX_WORDS, TrieLayout
from daskmaxent.formats.compiled.packing import ContextsToPack, TableEntries, pack
from daskmaxent.formats.compiled.quantize import HISTOGRAM_BINS, Quantizer, fit_codebook, histogram
from daskmaxent.objective.ngram.suffix_tree import NgramTree, mark_ancestors
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints, Longs
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import sort_order, starts_of

_MIN_USAGE = 0.1
_NEGLIGIBLE_LOG10 = 3e-6  # Rounding to an ARPA file's six decimals can make this much of 0.


class ScoredTree(NamedTuple):
    """A part's n-grams, with the shared ones. Features that predict `<s>` are not written."""

    tree: NgramTree
    log10: Floats  # Each feature has log10 p(word | context).
    backoff: Floats  # Each context has log10 (Z(parent) / Z(context)).
    split_numbers: Ints
    """The tree's first contexts are the empty one and split ones. These are their numbers there."""


class SharedScores(NamedTuple):
    """The log10 scores that no part writes: the unigrams, and those of the split contexts."""

    unigrams: Floats
    backoffs: Floats
    pairs: Pairs
    pair_log10: Floats


class NgramSource(Protocol):
    """The n-grams to compile."""

    order: int
    word_count: int
    split: SplitContexts
    part_count: int

    def score_part(self, part: int) -> ScoredTree: ...

    def score_shared(self) -> SharedScores:
        """This is called only after every part has been scored."""


class _PackedContexts(NamedTuple):
    parent: Ints  # This is a split context, or the empty one.
    word: Ints
    address: Longs


def write_trie(
    writer: CompiledWriter,
    source: NgramSource,
    word_hash: Longs,
    bits: int,
    runtime: ThreadRuntime,
    progress: Progress,
) -> TrieLayout:
    """Write the blocks, the word table, the word hash table and the codebooks."""
    if source.word_count > MAX_WORDS:
        raise InputError(
            f"The model has {source.word_count:,} words, and scoring takes at most {MAX_WORDS:,}. "
            "Train it with --max-vocab."
        )
    quantizer = _fit_quantizer(source, bits, runtime, progress)
    layout = TrieLayout.of(source.order, source.word_count, bits)
    word_table = np.zeros((source.word_count, 2), np.int64)
    packed = [_PackedContexts(*Pairs.none(), np.empty(0, np.int64))]
    task = partial(_pack_part, source, layout, quantizer)
    show = progress.counter("Packing", source.part_count, "parts")
    for cells, roots in map_parts(task, range(source.part_count), runtime, show):
        packed.append(roots._replace(address=roots.address + 64 * writer.write(cells)))
    shared = source.score_shared()
    for length in range(source.split.depth, 0, -1):
        level = _write_split_level(writer, source.split, length, shared, packed, layout, quantizer)
        packed.append(level)
    for parents, words, addresses in packed:
        word_table[words[parents == 0], 1] = addresses[parents == 0]
    word_table[:, 0] = shared.unigrams.view(np.int64)
    blocks_end = writer.write(word_table)
    writer.write(word_hash)
    writer.write(quantizer.codebooks)
    return TrieLayout.of(source.order, source.word_count, bits, blocks_end)


def map_parts(
    task: Callable[..., Any], parts: Iterable, runtime: ThreadRuntime, show: Callable[[int], None]
) -> Iterator[Any]:
    """Yield each part's result in order, and show how many are done."""
    results: Any = runtime.map(task, ((part,) for part in parts))
    with closing(results):
        for done, result in enumerate(results, 1):
            yield result
            show(done)


def _written_masks(scored: ScoredTree, is_lossy: bool) -> tuple[Bools, Bools]:
    """Return which features and which contexts the part writes.

    A leaf of weight 0 changes no score, only the length of a match, so a lossy file leaves it out.
    """
    tree, log10, backoff, split_numbers = scored
    first_local = len(split_numbers)
    features = (tree.feature_context >= first_local) & (tree.feature_word != START)
    contexts = np.arange(len(backoff)) >= first_local
    if is_lossy:
        backed_off = log10.take(tree.feature_parent) + backoff.take(tree.feature_context)
        matters = features & (np.abs(log10 - backed_off) > _NEGLIGIBLE_LOG10)
        features &= mark_ancestors(matters, tree.feature_parent, tree.feature_levels)
        matters = np.abs(backoff) > _NEGLIGIBLE_LOG10
        matters[tree.feature_context[features]] = True
        contexts &= mark_ancestors(matters, tree.context_parent, tree.context_levels)
    return features, contexts


def _values_by_level(
    scored: ScoredTree, features: Bools, contexts: Bools
) -> Iterator[tuple[int, Floats]]:
    """Yield each level's probabilities and then its back-offs, with their codebooks' numbers."""
    tree = scored.tree
    for number, length in enumerate(tree.level_lengths[1:].tolist(), 1):
        level = slice(*tree.feature_levels[number : number + 2])
        yield 2 * length - 2, scored.log10[level][features[level]]
        level = slice(*tree.context_levels[number : number + 2])
        yield 2 * length - 1, scored.backoff[level][contexts[level]]


def _fit_quantizer(
    source: NgramSource, bits: int, runtime: ThreadRuntime, progress: Progress
) -> Quantizer:
    if bits > MAX_QUANTIZED_BITS or source.order == 1:
        return Quantizer(bits)
    histograms = np.zeros((2 * (source.order - 1), HISTOGRAM_BINS))
    task = partial(_part_histograms, source)
    show = progress.counter("Choosing the codes", source.part_count, "parts", later=1)
    for part_histograms in map_parts(task, range(source.part_count), runtime, show):
        histograms += part_histograms
    _, backoffs, pairs, pair_log10 = source.score_shared()
    pair_usage, backoff_usage = _usage(pair_log10, pairs.context, len(backoffs))
    for length in range(1, source.split.depth + 1):
        contexts, features = _split_level(source.split, pairs, length)
        histograms[2 * length - 2] += histogram(pair_log10[features], pair_usage[features])
        histograms[2 * length - 1] += histogram(backoffs[contexts], backoff_usage[contexts])
    return Quantizer(bits, np.stack([fit_codebook(counts, bits) for counts in histograms]))


def _usage(log10: Floats, feature_context: Ints, context_count: int) -> tuple[Floats, Floats]:
    """Estimate how often each feature's and each context's score is used. A context with many
    features is common, and often backs off."""
    feature_counts = np.bincount(feature_context, minlength=context_count)
    feature_usage = _MIN_USAGE + 10**log10 * feature_counts.take(feature_context)
    return feature_usage, _MIN_USAGE + feature_counts


def _part_histograms(source: NgramSource, part: int) -> FloatRows:
    scored = source.score_part(part)
    features, contexts = _written_masks(scored, is_lossy=True)
    feature_usage, context_usage = _usage(scored.log10, scored.tree.feature_context, len(contexts))
    usage = scored._replace(log10=feature_usage, backoff=context_usage)
    values = _values_by_level(scored, features, contexts)
    weights = _values_by_level(usage, features, contexts)
    histograms = np.zeros((2 * (source.order - 1), HISTOGRAM_BINS))
    for (codebook, level_values), (_, level_weights) in zip(values, weights, strict=True):
        histograms[codebook] += histogram(level_values, level_weights)
    return histograms


def _pack_part(
    source: NgramSource, layout: TrieLayout, quantizer: Quantizer, part: int
) -> tuple[Longs, _PackedContexts]:
    """Return the cells, and the branches' roots with their addresses in those."""
    scored = source.score_part(part)
    tree, split_numbers = scored.tree, scored.split_numbers
    features, contexts = _written_masks(scored, is_lossy=quantizer.bits <= MAX_QUANTIZED_BITS)
    codes = [
        quantizer.encode(values, codebook)
        for codebook, values in _values_by_level(scored, features, contexts)
    ]
    del scored
    feature_codes = np.concatenate(codes[0::2], dtype=np.int64)
    backoff_codes = np.concatenate(codes[1::2], dtype=np.int64)
    del codes
    written = np.flatnonzero(contexts).astype(np.int32)
    feature_contexts, feature_words = tree.feature_context[features], tree.feature_word[features]

    # Number the written contexts anew, by how far they are from their branch's root.
    is_reordered = tree.first_local_level > 1
    if is_reordered:
        order = sort_order([_depths_in_branches(tree)[written]], len(written))
        written, backoff_codes = written[order], backoff_codes[order]
    count = len(written)
    new_ids = np.empty(len(contexts), np.int32)
    new_ids[written] = np.arange(count, dtype=np.int32)
    feature_contexts = new_ids.take(feature_contexts)
    if is_reordered:
        order = sort_order([feature_contexts], len(feature_contexts))
        feature_words, feature_codes = feature_words[order], feature_codes[order]
    parents, words = tree.context_parent[written], tree.context_word[written]
    root_count = int(np.count_nonzero(parents < len(split_numbers)))
    child_starts = root_count + starts_of(new_ids.take(parents[root_count:]), count)
    addresses = np.empty(count, np.int64)
    feature_tables = TableEntries(starts_of(feature_contexts, count), feature_words, feature_codes)
    child_tables = TableEntries(child_starts, words, addresses)
    del tree, new_ids, feature_contexts, written

    cells = pack(ContextsToPack(backoff_codes, feature_tables, child_tables), layout)
    roots = slice(root_count)
    root_parents = split_numbers[parents[roots]]
    return cells, _PackedContexts(root_parents, words[roots].copy(), addresses[roots].copy())


def _depths_in_branches(tree: NgramTree) -> Ints:
    depths = np.zeros(len(tree.context_parent), np.int32)
    for first, end in pairwise(tree.context_levels[tree.first_local_level :]):
        depths[first:end] = depths[tree.context_parent[first:end]] + 1
    return depths


def _split_level(split: SplitContexts, pairs: Pairs, length: int) -> tuple[slice, slice]:
    """Return the split contexts of one length, and their n-grams."""
    bounds = split.levels[length : length + 2]
    return slice(*bounds.tolist()), slice(*pairs.context.searchsorted(bounds))


def _write_split_level(
    writer: CompiledWriter,
    split: SplitContexts,
    length: int,
    shared: SharedScores,
    packed: list[_PackedContexts],
    layout: TrieLayout,
    quantizer: Quantizer,
) -> _PackedContexts:
    """Write the split contexts of one length, whose children are all among the `packed`."""
    contexts, features = _split_level(split, shared.pairs, length)
    count = contexts.stop - contexts.start
    feature_codes = quantizer.encode(shared.pair_log10[features], 2 * length - 2).astype(np.int64)
    backoff_codes = quantizer.encode(shared.backoffs[contexts], 2 * length - 1).astype(np.int64)
    feature_starts = starts_of(shared.pairs.context[features] - contexts.start, count)
    feature_tables = TableEntries(feature_starts, shared.pairs.word[features], feature_codes)

    parents, words, addresses = map(np.concatenate, zip(*packed, strict=True))
    children = np.flatnonzero((contexts.start <= parents) & (parents < contexts.stop))
    children = children[np.argsort(parents[children], kind="stable")]
    # The level's contexts come first, and their children follow, with addresses counted from here.
    words = np.pad(words[children], (count, 0))
    addresses = np.pad(addresses[children] - 64 * writer.cell_count, (count, 0))
    child_starts = count + starts_of(parents[children] - contexts.start, count)
    child_tables = TableEntries(child_starts, words, addresses)
    cells = pack(ContextsToPack(backoff_codes, feature_tables, child_tables), layout)
    addresses = addresses[:count] + 64 * writer.write(cells)
    return _PackedContexts(split.parent[contexts], split.word[contexts], addresses)
