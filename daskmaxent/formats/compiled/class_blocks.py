"""Packing a class model's forests into the blocks of a compiled file, and unpacking them.

`folder/class_forests.py` defines forests and their tops. A block's values are exp(weight). Scoring
reads all of a context's features, so their tables have no spare slots. The manifest lists the
tops' addresses.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from daskmaxent.formats.compiled.container import CompiledFile, CompiledWriter, damaged_error
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, NOWHERE, TrieLayout
from daskmaxent.formats.compiled.list_ngrams import list_entries
from daskmaxent.formats.compiled.packing import ContextsToPack, TableEntries, pack
from daskmaxent.formats.compiled.quantize import HISTOGRAM_BINS, Quantizer, fit_codebook, histogram
from daskmaxent.formats.compiled.write_ngrams import map_parts
from daskmaxent.formats.folder.class_forests import ClassForest, StoredForest
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import concatenate
from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.progress import Progress

_BYTES_PER_FOREST = 4 << 20  # About this much of a compiled file is unpacked at once.


def write_forests(
    writer: CompiledWriter,
    forests: Sequence[StoredForest],
    tops: Longs,
    layout: TrieLayout,
    word_hash: Longs,
    runtime: ThreadRuntime,
    progress: Progress,
) -> TrieLayout:
    """Write what `write_trie` does, with a word table of zeros. Fill `tops` with the addresses."""
    bits = layout.value_bits
    quantizer = Quantizer(bits)
    if bits <= MAX_QUANTIZED_BITS:
        show = progress.counter("Choosing the codes", len(forests), "parts", later=1)
        counts = sum(map_parts(_weight_histogram, forests, runtime, show), np.zeros(HISTOGRAM_BINS))
        codebook = np.exp(fit_codebook(counts, bits))
        quantizer = Quantizer(bits, np.tile(codebook, (2 * (layout.order - 1), 1)))
    task = partial(_pack_forest, layout, quantizer)
    show = progress.counter("Packing", len(forests), "parts")
    for cells, top_ids, addresses in map_parts(task, forests, runtime, show):
        tops[top_ids] = addresses + 64 * writer.write(cells)
    blocks_end = writer.write(np.zeros(2 * layout.words, np.int64))
    writer.write(word_hash)
    writer.write(quantizer.codebooks)
    return TrieLayout.of(layout.order, layout.words, bits, blocks_end)


def _weight_histogram(stored: StoredForest) -> Floats:
    weights = stored.read().features["weight"]
    return histogram(weights, np.ones_like(weights))


def _pack_forest(
    layout: TrieLayout, quantizer: Quantizer, stored: StoredForest
) -> tuple[Longs, Longs, Longs]:
    """Return the cells, the tops' ids, and the tops' addresses."""
    forest = stored.read()
    contexts, features = forest
    top_count = forest.top_count
    child_starts = top_count + np.append(0, np.cumsum(contexts["children"], dtype=np.int64))
    feature_starts = np.append(0, np.cumsum(contexts["features"], dtype=np.int64))
    codes = quantizer.encode(np.exp(features.pop("weight")), 0).astype(np.int64)
    addresses = np.empty(len(contexts["value"]), np.int64)
    feature_tables = TableEntries(feature_starts, features["outcome"], codes, is_searched=False)
    child_tables = TableEntries(child_starts, contexts["value"], addresses)
    cells = pack(ContextsToPack(np.zeros_like(addresses), feature_tables, child_tables), layout)
    return cells, contexts["value"][:top_count], addresses[:top_count].copy()


def top_addresses(compiled: CompiledFile, count: int) -> Longs:
    tops = compiled.manifest.get("tops")
    if not isinstance(tops, list) or len(tops) != count:
        raise damaged_error(compiled.name, "its manifest does not list its chains")
    blocks_end = 64 * compiled.layout.word_table
    if not all(type(address) is int and 0 <= address < blocks_end for address in tops):
        raise damaged_error(compiled.name, "its manifest has chains outside it")
    return np.array(tops, np.int64)


def unpacked_forests(compiled: CompiledFile, top_count: int) -> list[StoredForest]:
    """Return forests like a folder's, with weights of single precision."""
    compiled.verify()
    addresses = top_addresses(compiled, top_count)
    top_ids = np.flatnonzero(addresses != NOWHERE)
    top_ids = top_ids[addresses[top_ids].argsort()]
    byte_ends = addresses[top_ids] // 8  # A top follows all that is below it.
    runs = np.split(top_ids, 1 + np.flatnonzero(np.diff(byte_ends // _BYTES_PER_FOREST)))
    sizes = np.diff([0, *(addresses[run[-1]] // 8 for run in runs if len(run))]).tolist()
    return [
        StoredForest(partial(_unpack_forest, compiled.cells, run, addresses[run]), size)
        for run, size in zip(runs, sizes, strict=False)
    ]


def _unpack_forest(file: Longs, top_ids: Longs, addresses: Longs) -> ClassForest:
    contexts, features = [], []
    values = top_ids.astype(np.int32)
    while count := len(addresses):
        owners, outcomes, factors = list_entries(file, addresses, are_children=False)
        features.append({"outcome": outcomes, "weight": np.log(factors.view(np.float64))})
        parents, child_values, addresses = list_entries(file, addresses, are_children=True)
        child_counts = np.bincount(parents, minlength=count)
        feature_counts = np.bincount(owners, minlength=count)
        contexts.append({"value": values, "children": child_counts, "features": feature_counts})
        values = child_values
    return ClassForest(concatenate(contexts), concatenate(features))
