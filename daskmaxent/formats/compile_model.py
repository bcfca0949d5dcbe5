"""Writing the compiled form of a trained model, or of an ARPA file.

A model's folder can be cut into parts of any size. From an ARPA file, one part must hold all the
n-grams whose histories end in the same two words, at about 100 bytes each. With classes, it must
hold a whole class, at about 120 bytes a feature.
"""

import json
import zlib
from contextlib import closing
from typing import IO, NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.formats.arpa.arpa_source import ArpaSource
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.backoff_weights import WeightsAsBackoffs
from daskmaxent.formats.compiled.class_blocks import write_forests
from daskmaxent.formats.compiled.container import CompiledWriter
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, TrieLayout
from daskmaxent.formats.compiled.word_hash import build_word_hash
from daskmaxent.formats.compiled.write_ngrams import write_trie
from daskmaxent.formats.folder.class_forests import FOREST_PREFIX
from daskmaxent.formats.folder.partitions import PARTITION_PREFIX, ModelSize
from daskmaxent.formats.folder.parts import cut_into_parts, parts_bytes, vocabulary_bytes
from daskmaxent.formats.stored_model import MODEL, StoredModel, backoff_description
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage import files
from daskmaxent.storage.columns import to_parquet
from daskmaxent.storage.folder import Json
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.storing import tokenizer_tables
from daskmaxent.text.vocabulary import vocabulary_tables
from daskmaxent.util.progress import Progress

SINGLE_BITS = 32
DOUBLE_BITS = 64
_MEMORY_PER_FOREST_BYTE = 12
_K_MEANS_BYTES = 100 << 20  # Importing scikit-learn takes this much memory.
_MAX_UNCHECKED_SCRATCH_BYTES = 32 << 20


class CompileTarget(NamedTuple):
    file: IO[bytes]
    bits: int  # Each score is stored in this many.
    budget: MemoryBudget
    progress: Progress

    @property
    def quantizer_bytes(self) -> int:
        return _K_MEANS_BYTES if self.bits <= MAX_QUANTIZED_BITS else 0


def min_file_bytes(ngram_count: int, bits: int) -> float:
    """Estimate the file's size. It errs low, so that what would fit is not refused."""
    return ngram_count * (1 if bits <= MAX_QUANTIZED_BITS else 2 + bits / 8)


def compiling_bytes(size: ModelSize, largest_part: int) -> float:
    """Estimate the memory for compiling a model that is yet to be trained."""
    return parts_bytes(size, _row_bytes(len(size.counts)), largest_part)


def _row_bytes(order: int) -> int:
    """Return a task's memory for each n-gram, if nearly all have a context to themselves."""
    return 72 + 12 * order


def _manifest(version: int, identity: str, description: Json) -> Json:
    return {"model_version": version, "data": identity, "description": description}


def compile_weights(stored: StoredModel, target: CompileTarget) -> None:
    stored.check_has_weights()
    file, bits, budget, progress = target
    folder = stored.folder
    word_hash = build_word_hash(len(stored.vocabulary), stored.vocabulary.symbols)
    writer = CompiledWriter(file)
    manifest = _manifest(folder.version, folder.data_folder, folder.description)
    what = f"Compiling {folder.path}"
    if stored.has_classes:
        forests = stored.forests()
        largest = max((forest.stored_bytes for forest in forests), default=0)
        task_bytes = _MEMORY_PER_FOREST_BYTE * largest + target.quantizer_bytes
        runtime = budget.runtime(vocabulary_bytes(stored), task_bytes, what)
        tops = np.zeros(stored.class_weights.factorization.tree_count, np.int64)
        layout = TrieLayout.of(stored.order, len(stored.vocabulary), bits)
        layout = write_forests(writer, forests, tops, layout, word_hash, runtime, progress)
        manifest["tops"] = tops.tolist()
    else:
        row_bytes = _row_bytes(stored.order)
        model, runtime = cut_into_parts(stored, what, budget, row_bytes, target.quantizer_bytes)
        source = WeightsAsBackoffs(stored.order, len(stored.vocabulary), model)
        layout = write_trie(writer, source, word_hash, bits, runtime, progress)
        del model, source
    packed = PARTITION_PREFIX, FOREST_PREFIX
    others = [name for name in folder.file_infos if not name.startswith(packed)]
    writer.finish(layout, manifest, {name: folder.verified_bytes(name) for name in others})


def compile_arpa(
    sections: ArpaSections,
    normalizer: Normalizer | None,
    scratch_folder: str,
    target: CompileTarget,
) -> str:
    """Return the model's identity, which tells it from any other. The folder must be local.

    Without a `normalizer`, the model takes its words as they are written.
    """
    name = sections.name
    scratch_bytes = 4 * (len(sections.counts) + 1) * sum(sections.counts[1:])
    if scratch_bytes > _MAX_UNCHECKED_SCRATCH_BYTES:
        what = f"sorting the n-grams of {name}"
        advice = "Write to a larger disk, or set TMPDIR to one"
        files.check_disk_space(scratch_folder, scratch_bytes, what, advice)
    with closing(Spool(scratch_folder)) as spool:
        budget = target.budget._replace(held=target.budget.held + target.quantizer_bytes)
        source = ArpaSource(sections, spool, budget, target.progress)
        writer = CompiledWriter(target.file)
        word_hash = source.unigrams.word_hash
        layout = write_trie(writer, source, word_hash, target.bits, source.runtime, target.progress)
    if source.has_repeats:
        warn(f"{name} lists some n-grams more than once. The first line of each is used.")
    tables = vocabulary_tables(source.unigrams.vocabulary)
    identity = f"arpa-{sum(source.counts):x}-{sections.crc32:08x}"
    description = backoff_description(source.counts, source.word_count)
    if normalizer is not None:
        tables |= tokenizer_tables(normalizer.tokenizer)
        description |= normalizer.to_json()
        identity += f"-{zlib.crc32(json.dumps(normalizer.to_json()).encode()):08x}"
    manifest = _manifest(MODEL.version, identity, description)
    writer.finish(layout, manifest, {table: to_parquet(tables[table]) for table in tables})
    return identity
