"""Writing the compiled form of a trained model, or of an ARPA file."""

from contextlib import closing
from functools import partial
from typing import IO, NamedTuple

from daskmaxent.errors import warn
from daskmaxent.model.arpa.regrouping import BackoffModel
from daskmaxent.model.arpa.sections import Sections
from daskmaxent.model.division import divide
from daskmaxent.model.normalising import Normalised
from daskmaxent.model.partitions import is_partition
from daskmaxent.model.stored import StoredModel, backoff_description, manifest_for
from daskmaxent.model.trie.building import write_trie
from daskmaxent.model.trie.container import Writer
from daskmaxent.model.trie.layout import MOST_CODE_BITS
from daskmaxent.model.trie.lexicon import new_lexicon
from daskmaxent.progress import Progress
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage import files
from daskmaxent.storage.columns import to_parquet
from daskmaxent.storage.spool import Spool
from daskmaxent.symbols.alphabet import vocabulary_tables

SINGLE, DOUBLE = 32, 64
_ROW_BYTES, _ROW_BYTES_AN_ORDER = 72, 12
"""For each n-gram of a part, if nearly all have a context of their own."""
_K_MEANS_BYTES = 100 << 20
"""What importing scikit-learn takes."""
_WORTH_CHECKING_BYTES = 32 << 20


class Job(NamedTuple):
    file: IO[bytes]
    bits: int
    runtime: ThreadRuntime
    progress: Progress


def least_bytes(ngrams: int, bits: int) -> float:
    """Of the file. It errs low, so that what would fit is not refused."""
    return ngrams * (1 if bits <= MOST_CODE_BITS else 2 + bits / 8)


def compile_weights(stored: StoredModel, job: Job) -> None:
    folder, words = stored.folder, stored.alphabets.outcome
    needs = (
        _ROW_BYTES + _ROW_BYTES_AN_ORDER * stored.order,
        _K_MEANS_BYTES * (job.bits <= MOST_CODE_BITS),
    )
    division, runtime = divide(stored, f"Compiling {folder.path}", job.runtime, *needs)
    own = [partial(part.batches, division.split) for part in division.parts[1:]]
    source = Normalised(stored.order, len(words), division.shared, own)
    writer, lexicon = Writer(job.file), new_lexicon(len(words), words.symbols)
    layout = write_trie(writer.write, source, lexicon, job.bits, runtime, job.progress)
    tables = {n: folder.verified_bytes(n) for n in folder.receipts if not is_partition(n)}
    writer.finish(layout, stored.manifest(), tables)


def compile_arpa(sections: Sections, scratch: str, job: Job) -> None:
    """`scratch` is a local folder."""
    counts, name = sections.counts, sections.name
    if (needed := 4 * (len(counts) + 1) * sum(counts[1:])) > _WORTH_CHECKING_BYTES:
        advice = "Write to a larger disk, or set TMPDIR to one"
        files.check_room(scratch, needed, f"sorting the n-grams of {name}", advice)
    with closing(Spool(scratch)) as spool:
        source = BackoffModel(sections, spool, job.runtime, job.progress)
        writer, lexicon = Writer(job.file), source.unigrams.lexicon
        layout = write_trie(writer.write, source, lexicon, job.bits, source.runtime, job.progress)
    if sum(source.repeated.values()):
        warn(f"{name} lists some n-grams more than once. The first line of each is used.")
    description = backoff_description(counts, source.words)
    tables = {n: to_parquet(each) for n, each in vocabulary_tables(source.unigrams.words).items()}
    identity = f"arpa-{sum(counts):x}-{source.crc32:08x}"
    writer.finish(layout, manifest_for(identity, description), tables)
