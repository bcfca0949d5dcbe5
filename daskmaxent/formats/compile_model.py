"""Writing the compiled form of a trained model, or of an ARPA file."""

from contextlib import closing
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.formats.arpa.read_ngrams import ArpaSource
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.backoff_weights import NormalizedWeights
from daskmaxent.formats.compiled.class_blocks import write_forests
from daskmaxent.formats.compiled.container import CompiledWriter
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, TrieLayout
from daskmaxent.formats.compiled.word_hash import build_word_hash
from daskmaxent.formats.compiled.write_ngrams import write_trie
from daskmaxent.formats.folder.class_forests import FORESTS
from daskmaxent.formats.folder.partitions import is_partition
from daskmaxent.formats.folder.parts import cut_model, division_bytes, vocabulary_bytes
from daskmaxent.formats.stored_model import StoredModel, backoff_description, manifest_for
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.storage import files
from daskmaxent.storage.columns import to_parquet
from daskmaxent.storage.folder import Json
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import vocabulary_tables
from daskmaxent.util.array_types import Longs
from daskmaxent.util.progress import Progress

SINGLE, DOUBLE = 32, 64
_ROW_BYTES, _ROW_BYTES_AN_ORDER = 72, 12
"""For each n-gram of a part, if nearly all have a context of their own."""
_FOREST_BYTES = 12
"""For each of its bytes on disk."""
_K_MEANS_BYTES = 100 << 20
"""What importing scikit-learn takes."""
_WORTH_CHECKING_BYTES = 32 << 20


class CompileTarget(NamedTuple):
    file: IO[bytes]
    bits: int
    budget: MemoryBudget
    progress: Progress

    @property
    def coding_bytes(self) -> int:
        return _K_MEANS_BYTES * (self.bits <= MAX_QUANTIZED_BITS)


def least_bytes(ngrams: int, bits: int) -> float:
    """Of the file. It errs low, so that what would fit is not refused."""
    return ngrams * (1 if bits <= MAX_QUANTIZED_BITS else 2 + bits / 8)


def compiling_bytes(size: ModelSize, largest_part: int) -> float:
    return division_bytes(size, _row_bytes(len(size.counts)), largest_part)


def _row_bytes(order: int) -> int:
    return _ROW_BYTES + _ROW_BYTES_AN_ORDER * order


def compile_weights(stored: StoredModel, job: CompileTarget) -> None:
    stored.check_has_weights()
    folder, words, writer = stored.folder, stored.vocabulary, CompiledWriter(job.file)
    write = _write_forests if stored.has_classes else _write_ngrams
    layout, entries = write(stored, writer, build_word_hash(len(words), words.symbols), job)
    small = (n for n in folder.file_infos if not (is_partition(n) or n.startswith(FORESTS)))
    writer.finish(layout, stored.manifest() | entries, {n: folder.verified_bytes(n) for n in small})


def _write_ngrams(
    stored: StoredModel, to: CompiledWriter, lexicon: Longs, job: CompileTarget
) -> tuple[TrieLayout, Json]:
    needs = _row_bytes(stored.order), job.coding_bytes
    division, runtime = cut_model(stored, f"Compiling {stored.folder.path}", job.budget, *needs)
    own = [partial(part.batches, division.split) for part in division.parts[1:]]
    source = NormalizedWeights(stored.order, len(stored.vocabulary), division.shared, own)
    return write_trie(to.write, source, lexicon, job.bits, runtime, job.progress), {}


def _write_forests(
    stored: StoredModel, to: CompiledWriter, lexicon: Longs, job: CompileTarget
) -> tuple[TrieLayout, Json]:
    forests = stored.forests()
    task = _FOREST_BYTES * max((size for _, size in forests), default=0) + job.coding_bytes
    runtime = job.budget.runtime(vocabulary_bytes(stored), task, f"Compiling {stored.folder.path}")
    tops = np.zeros(stored.class_weights.factorization.tree_count, np.int64)
    layout = TrieLayout.of(stored.order, len(stored.vocabulary), job.bits)
    readers = [read for read, _ in forests]
    layout = write_forests(to.write, readers, tops, layout, lexicon, runtime, job.progress)
    return layout, {"tops": tops.tolist()}


def compile_arpa(sections: ArpaSections, scratch: str, job: CompileTarget) -> str:
    """`scratch` is a local folder. Returns what tells this model from another."""
    counts, name = sections.counts, sections.name
    if (needed := 4 * (len(counts) + 1) * sum(counts[1:])) > _WORTH_CHECKING_BYTES:
        advice = "Write to a larger disk, or set TMPDIR to one"
        files.check_disk_space(scratch, needed, f"sorting the n-grams of {name}", advice)
    with closing(Spool(scratch)) as spool:
        budget = job.budget._replace(held=job.budget.held + job.coding_bytes)
        source = ArpaSource(sections, spool, budget, job.progress)
        writer, lexicon = CompiledWriter(job.file), source.unigrams.lexicon
        layout = write_trie(writer.write, source, lexicon, job.bits, source.runtime, job.progress)
    if sum(source.repeated.values()):
        warn(f"{name} lists some n-grams more than once. The first line of each is used.")
    description = backoff_description(source.counts, source.words)
    tables = {n: to_parquet(each) for n, each in vocabulary_tables(source.unigrams.words).items()}
    identity = f"arpa-{sum(source.counts):x}-{sections.crc32:08x}"
    writer.finish(layout, manifest_for(identity, description), tables)
    return identity
