"""Writing a model's n-grams as the trie of a compiled file, a part at a time.

A *branch* is all the contexts that end in one word or, if that word is split, in one pair of words.
A part has whole branches, so it is packed alone. The contexts that are just a split word are packed
last, above the branches that the parts wrote.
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
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints, Longs
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import starts_of

_MIN_USAGE = 0.1
_NEGLIGIBLE_LOG10 = 3e-6  # Rounding to an ARPA file's six decimals can make this much of 0.


class ScoredTree(NamedTuple):
    """A part's n-grams, with the shared ones. Features that predict `<s>` are not written."""

    tree: NgramTree
    log10: Floats  # Each feature has log10 p(word | context).
    backoff: Floats  # Each context has log10 (Z(parent) / Z(context)).


class SharedScores(NamedTuple):
    """The log10 scores that no part writes: the unigrams, and those of the split words."""

    unigrams: Floats
    split_backoffs: Floats
    bigrams: Pairs
    bigram_log10: Floats


class NgramSource(Protocol):
    """The n-grams to compile. The words whose ids are below `split_count` are split."""

    order: int
    word_count: int
    split_count: int
    part_count: int

    def score_part(self, part: int) -> ScoredTree: ...

    def score_shared(self) -> SharedScores:
        """This is called only after every part has been scored."""


class _PackedBranches(NamedTuple):
    last_word: Ints
    older_word: Ints  # It is `ABSENT` unless the last word is split.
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
    split_branches = [_PackedBranches(*Pairs.none(), np.empty(0, np.int64))]
    task = partial(_pack_part, source, layout, quantizer)
    show = progress.counter("Packing", source.part_count, "parts")
    for cells, (last, older, address) in map_parts(task, range(source.part_count), runtime, show):
        address = address + 64 * writer.write(cells)
        is_split = older != ABSENT
        word_table[last[~is_split], 1] = address[~is_split]
        split_branches.append(_PackedBranches(last[is_split], older[is_split], address[is_split]))
    shared = source.score_shared()
    if source.split_count:
        last, older, address = map(np.concatenate, zip(*split_branches, strict=True))
        branches = _PackedBranches(last, older, address - 64 * writer.cell_count)
        cells, address = _pack_split_words(shared, branches, layout, quantizer)
        word_table[: source.split_count, 1] = address + 64 * writer.write(cells)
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


def _written_masks(scored: ScoredTree, split_count: int, is_lossy: bool) -> tuple[Bools, Bools]:
    """Return which features and which contexts the part writes.

    A leaf of weight 0 changes no score, only the length of a match, so a lossy file leaves it out.
    """
    tree, log10, backoff = scored
    one_word_contexts = slice(*tree.context_levels[1:3])
    first_local = 1 + np.searchsorted(tree.context_word[one_word_contexts], split_count)
    features = (tree.feature_context >= first_local) & (tree.feature_word != START)
    contexts = np.arange(len(backoff)) >= first_local
    if is_lossy:
        backed_off = log10.take(tree.feature_parent) + backoff.take(tree.feature_context)
        matters = features & (np.abs(log10 - backed_off) > _NEGLIGIBLE_LOG10)
        features &= _add_ancestors(matters, tree.feature_parent, tree.feature_levels)
        matters = np.abs(backoff) > _NEGLIGIBLE_LOG10
        matters[tree.feature_context[features]] = True
        contexts &= _add_ancestors(matters, tree.context_parent, tree.context_levels)
    return features, contexts


def _add_ancestors(mask: Bools, parent: Ints, levels: Longs) -> Bools:
    for first, end in reversed(list(pairwise(levels[1:]))):
        mask[parent[first:end][mask[first:end]]] = True
    return mask


def _values_by_codebook(scored: ScoredTree, features: Bools, contexts: Bools) -> Iterator[Floats]:
    tree = scored.tree
    for length in range(1, len(tree.feature_levels) - 1):
        level = slice(*tree.feature_levels[length : length + 2])
        yield scored.log10[level][features[level]]
        level = slice(*tree.context_levels[length : length + 2])
        yield scored.backoff[level][contexts[level]]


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
    _, backoffs, bigrams, bigram_log10 = source.score_shared()
    bigram_usage, backoff_usage = _usage(bigram_log10, bigrams.context, source.split_count)
    histograms[0] += histogram(bigram_log10, bigram_usage)
    histograms[1] += histogram(backoffs, backoff_usage)
    return Quantizer(bits, np.stack([fit_codebook(counts, bits) for counts in histograms]))


def _usage(log10: Floats, feature_context: Ints, context_count: int) -> tuple[Floats, Floats]:
    """Estimate how often each feature's and each context's score is used. A context with many
    features is common, and often backs off."""
    feature_counts = np.bincount(feature_context, minlength=context_count)
    feature_usage = _MIN_USAGE + 10**log10 * feature_counts.take(feature_context)
    return feature_usage, _MIN_USAGE + feature_counts


def _part_histograms(source: NgramSource, part: int) -> FloatRows:
    scored = source.score_part(part)
    tree, log10, backoff = scored
    features, contexts = _written_masks(scored, source.split_count, is_lossy=True)
    feature_usage, context_usage = _usage(log10, tree.feature_context, len(backoff))
    usage = ScoredTree(tree, feature_usage, context_usage)
    values = _values_by_codebook(scored, features, contexts)
    weights = _values_by_codebook(usage, features, contexts)
    return np.stack(list(map(histogram, values, weights)))


def _pack_part(
    source: NgramSource, layout: TrieLayout, quantizer: Quantizer, part: int
) -> tuple[Longs, _PackedBranches]:
    scored = source.score_part(part)
    tree = scored.tree
    is_lossy = quantizer.bits <= MAX_QUANTIZED_BITS
    features, contexts = _written_masks(scored, source.split_count, is_lossy)
    codes = [
        quantizer.encode(values, codebook)
        for codebook, values in enumerate(_values_by_codebook(scored, features, contexts))
    ]
    del scored
    feature_codes = np.concatenate(codes[0::2], dtype=np.int64)
    backoff_codes = np.concatenate(codes[1::2], dtype=np.int64)
    del codes

    # Number the written contexts anew. The first of them are the branches' roots.
    new_ids = np.cumsum(contexts, dtype=np.int32) - 1
    count = len(backoff_codes)
    parents = tree.context_parent[contexts]
    words = tree.context_word[contexts]
    root_count = int(np.count_nonzero(~contexts[parents]))
    feature_starts = starts_of(new_ids.take(tree.feature_context[features]), count)
    child_starts = root_count + starts_of(new_ids.take(parents[root_count:]), count)
    addresses = np.empty(count, np.int64)
    feature_tables = TableEntries(feature_starts, tree.feature_word[features], feature_codes)
    child_tables = TableEntries(child_starts, words, addresses)

    roots = slice(root_count)
    is_split = parents[roots] != 0
    last = np.where(is_split, tree.context_word[parents[roots]], words[roots])
    older = np.where(is_split, words[roots], np.int32(ABSENT))
    del tree
    cells = pack(ContextsToPack(backoff_codes, feature_tables, child_tables), layout)
    return cells, _PackedBranches(last, older, addresses[roots].copy())


def _pack_split_words(
    shared: SharedScores, branches: _PackedBranches, layout: TrieLayout, quantizer: Quantizer
) -> tuple[Longs, Longs]:
    """Return the cells, and each split word's address. All addresses count from those cells."""
    count = len(shared.split_backoffs)
    bigram_codes = quantizer.encode(shared.bigram_log10, 0).astype(np.int64)
    backoff_codes = quantizer.encode(shared.split_backoffs, 1).astype(np.int64)
    feature_starts = starts_of(shared.bigrams.context, count)
    features = TableEntries(feature_starts, shared.bigrams.word, bigram_codes)
    # The split words are the first contexts, and the branches follow as their children.
    order = np.argsort(branches.last_word, kind="stable")
    words = np.pad(branches.older_word[order], (count, 0))
    addresses = np.pad(branches.address[order], (count, 0))
    children = TableEntries(count + starts_of(branches.last_word, count), words, addresses)
    cells = pack(ContextsToPack(backoff_codes, features, children), layout)
    return cells, addresses[:count]
