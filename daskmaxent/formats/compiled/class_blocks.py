"""Forests to the blocks of a compiled file, and back.

A block's values are exp(weight). Scoring reads all of a context's features, so their tables have
no spare slots. The manifest lists the tops' addresses.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from daskmaxent.formats.compiled import packing
from daskmaxent.formats.compiled.container import CompiledFile, damaged_error
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, NOWHERE, TrieLayout
from daskmaxent.formats.compiled.quantize import BINS, Quantizer, codebook_for, histogram
from daskmaxent.formats.compiled.read_ngrams import entries
from daskmaxent.formats.compiled.write_ngrams import each_part
from daskmaxent.formats.folder.class_forests import Forest
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import concatenate
from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.progress import Progress

Reader = Callable[[], Forest]
_BYTES_A_FOREST = 4 << 20
"""Of a compiled file, unpacked at once."""


def _histogram(read: Reader) -> Floats:
    weights = read().features["weight"]
    return histogram(weights, np.ones_like(weights))


def _packed(read: Reader, layout: TrieLayout, coding: Quantizer) -> tuple[Longs, Longs, Longs]:
    """The cells, and the tops' numbers and addresses."""
    contexts, features = forest = read()
    children = np.append(0, np.cumsum(contexts["children"], dtype=np.int64))
    of_features = np.append(0, np.cumsum(contexts["features"], dtype=np.int64))
    codes = coding.codes(np.exp(features.pop("weight")), 0).astype(np.int64)
    address, tops = np.empty(len(contexts["value"]), np.int64), forest.tops
    blocks = packing.BlockForest(
        np.zeros_like(address),
        packing.Entries(of_features, features["outcome"], codes, is_searched=False),
        packing.Entries(tops + children, contexts["value"], address),
    )
    return packing.pack(blocks, layout), contexts["value"][:tops], address[:tops].copy()


def write_forests(
    write: Callable[[Any], int],
    readers: Sequence[Reader],
    tops: Longs,
    layout: TrieLayout,
    lexicon: Longs,
    runtime: ThreadRuntime,
    progress: Progress,
) -> TrieLayout:
    """As `write_trie`. It fills in the tops' addresses."""
    coding = Quantizer(bits := layout.value_bits)
    if bits <= MAX_QUANTIZED_BITS:
        show = progress.counter("Choosing the codes", len(readers), "parts", later=1)
        counts = sum(each_part(_histogram, [(r,) for r in readers], runtime, show), np.zeros(BINS))
        codebook = np.exp(codebook_for(counts, bits))
        coding = Quantizer(bits, np.tile(codebook, (2 * (layout.order - 1), 1)))
    show = progress.counter("Packing", len(readers), "parts")
    arguments = [(read, layout, coding) for read in readers]
    for cells, numbers, addresses in each_part(_packed, arguments, runtime, show):
        tops[numbers] = addresses + 64 * write(cells)
    blocks_end = write(np.zeros(2 * layout.words, np.int64))
    write(lexicon)
    write(coding.codebooks)
    return TrieLayout.of(layout.order, layout.words, bits, blocks_end)


def top_addresses(compiled: CompiledFile, count: int) -> Longs:
    tops, end = compiled.manifest.get("tops"), 64 * compiled.layout.word_table
    if not isinstance(tops, list) or len(tops) != count:
        raise damaged_error(compiled.name, "its manifest does not list its chains")
    if not all(type(each) is int and 0 <= each < end for each in tops):
        raise damaged_error(compiled.name, "its manifest has chains outside it")
    return np.array(tops, np.int64)


def _unpacked(file: Longs, values: Longs, addresses: Longs) -> Forest:
    levels, features, values = [], [], values.astype(np.int32)
    while size := len(addresses):
        owners, outcomes, factors = entries(file, addresses, are_children=False)
        features.append({"outcome": outcomes, "weight": np.log(factors.view(np.float64))})
        parents, older, addresses = entries(file, addresses, are_children=True)
        children, own = (np.bincount(each, minlength=size) for each in (parents, owners))
        levels.append({"value": values, "children": children, "features": own})
        values = older
    return Forest(concatenate(levels), concatenate(features))


def unpacked_forests(compiled: CompiledFile, count: int) -> list[tuple[Reader, int]]:
    """As `stored_forests`, to single precision."""
    compiled.verify()
    numbers = np.flatnonzero((addresses := top_addresses(compiled, count)) != NOWHERE)
    ends = addresses[numbers] // 8  # A top follows all that is below it.
    runs = np.split(numbers, 1 + np.flatnonzero(np.diff(ends // _BYTES_A_FOREST)))
    sizes = np.diff([0, *(addresses[run[-1]] // 8 for run in runs if len(run))]).tolist()
    readers = (partial(_unpacked, compiled.cells, run, addresses[run]) for run in runs)
    return list(zip(readers, sizes, strict=False))
