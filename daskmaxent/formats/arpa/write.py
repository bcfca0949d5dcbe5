"""Writing an n-gram model, or one topic of a topic model, exactly as an ARPA file.

The text is such that KenLM, Kaldi, PocketSphinx, SRILM and pyctcdecode all take it: it has every
prefix and suffix of its n-grams, no positive log probability and no empty order. Its bytes depend
neither on the memory nor on the number of cores.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa.join_backoffs import MergedWords, SpooledLines, spool_lines
from daskmaxent.formats.arpa.line_rows import WordBytes, format_lines
from daskmaxent.formats.arpa.sort_lines import LineSorter
from daskmaxent.formats.compiled.list_ngrams import BYTES_PER_LISTED_NGRAM
from daskmaxent.formats.destination import Destination, text_bytes
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.formats.folder.parts import cut_into_parts, estimate_largest_part, parts_bytes
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.outputs import open_output
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, END, START, UNKNOWN, isin
from daskmaxent.util.array_types import IntRows
from daskmaxent.util.progress import Progress

_LINES_AT_ONCE = 1 << 15
_MAX_TEXT_BYTES_AT_ONCE = 4 << 20
_BYTES_PER_NUMBER = 9
_GROWTH_WITH_ALL_PREFIXES = 2.5
_GROWTH_WITH_UNKNOWN_PREFIXES = 1.5
_AMPLE_WORD_SHARE = 0.15  # A larger share of a model's n-grams seldom follow one word.
_MAX_ORDERS = {"PocketSphinx": 5, "KenLM as usually built": 6}
_BLANK = "<blk>"  # icefall's tokenisers have it. It is left out, since Kaldi would refuse it.
_RESERVED_WORDS = {
    "<UNK>": "KenLM takes for the unknown word. If it is that, pass --unk '<UNK>'",
    "<eps>": "Kaldi takes for no word. Respell it in the corpus",
    "#0": "Kaldi takes for its back-off symbol. Respell it in the corpus",
}


def write_arpa(
    stored: StoredModel,
    words: pa.Array,
    unknown_alias: int,
    topic: str | None,
    is_sorted: bool,
    destination: Destination,
    memory: int | None,
    progress: Progress,
) -> None:
    """`words` is the vocabulary as it is to be written. The word `unknown_alias`, unless it is
    `ABSENT`, becomes one with the unknown word. Any refusal comes before the first byte."""
    _refuse_if_inexact(stored, topic)
    topic_id = None if topic is None else stored.topic_id(topic)
    merged = None
    if unknown_alias != ABSENT and not stored.lacks_unknown:
        rare, common = sorted((unknown_alias, UNKNOWN), key=stored.vocabulary.counts.__getitem__)
        merged = MergedWords(rare, common)
    if merged and stored.compiled and stored.is_from_arpa:
        raise InputError(
            f"--unk is {words[UNKNOWN].as_py()!r}, which is a word of {stored.folder.path} besides "
            "its <unk>. Leave out --unk, or give another spelling."
        )
    size = text_bytes(stored, _BYTES_PER_NUMBER, _BYTES_PER_NUMBER)
    destination.check_disk_space(size, _scratch_bytes(stored, is_sorted))
    budget = MemoryBudget.of(memory, destination.upload_bytes(size))
    with progress.stage("survey", f"Reading {stored.folder.path}"):
        what = f"Exporting {stored.folder.path}"
        row_bytes = _row_bytes(stored)
        model, runtime = cut_into_parts(stored, what, budget, row_bytes, destination.thread_bytes)
    with (
        open_output(destination.name, runtime.threads, size) as file,
        closing(Spool(destination.scratch)) as spool,
    ):
        with progress.stage("normalise", f"Normalising {sum(stored.ngram_counts):,} n-grams"):
            omitted = _omitted_words(stored, words)
            spooled = spool_lines(
                stored, model, topic_id, merged, omitted, spool, runtime, progress
            )
        release_freed_memory()
        _warn_of_readers(stored, max(len(spooled.counts), 2), unknown_alias)
        with progress.stage("write", f"Writing {destination.name}"):
            sorter = LineSorter(words, destination.scratch, runtime) if is_sorted else None
            _write_sections(file, spooled, WordBytes.of(words), sorter, runtime, progress)
    progress.note("Done")


def _omitted_words(stored: StoredModel, words: pa.Array) -> list[int]:
    """icefall's tokenisers have a blank, which no text has. Kaldi refuses a file that lists it."""
    omitted = [UNKNOWN] if stored.lacks_unknown else []
    description = stored.folder.description
    if stored.normalizer.tokenizer and not (
        stored.is_from_arpa or description["settings"]["prior"]
    ):
        blanks = np.flatnonzero(isin(words, [_BLANK]) & (stored.vocabulary.counts == 0))
        omitted += blanks.tolist()
    return omitted


def _scratch_bytes(stored: StoredModel, is_sorted: bool) -> int:
    """Estimate the scratch files: a packed row for each n-gram, and one for each back-off. One
    order is sorted at a time, in rows of 4 bytes a number."""
    counts = list(enumerate(stored.ngram_counts, 1))
    packed_bytes = [count * (length + 4) for length, count in counts]
    sorting_bytes = max(4 * count * (length + 1) for length, count in counts) if is_sorted else 0
    return sum(packed_bytes) + sum(packed_bytes[:-1]) + sorting_bytes


def _row_bytes(stored: StoredModel) -> int:
    """Return a task's peak memory for each n-gram. Missing prefixes are sorted in among them."""
    growth = 1.0
    if stored.lacks_prefixes:
        growth = _GROWTH_WITH_ALL_PREFIXES
    elif stored.drop_unknown:
        growth = _GROWTH_WITH_UNKNOWN_PREFIXES
    return int(growth * _plain_row_bytes(stored.order))


def _plain_row_bytes(order: int) -> int:
    return max(85, 45 + 8 * order)


def exporting_bytes(size: ModelSize, destination: Destination) -> float:
    """Return enough memory to export a back-off model of this size, unless one word precedes most
    of its n-grams."""
    order = len(size.counts)
    ngram_count = sum(size.counts)
    row_bytes = int(_GROWTH_WITH_ALL_PREFIXES * _plain_row_bytes(order)) + BYTES_PER_LISTED_NGRAM
    part_rows = estimate_largest_part(ngram_count, _AMPLE_WORD_SHARE)
    line_bytes = 2 * _BYTES_PER_NUMBER + order * size.word_bytes / size.counts[0]
    output_bytes = destination.thread_bytes + destination.upload_bytes(ngram_count * line_bytes)
    return parts_bytes(size, row_bytes, part_rows) + output_bytes


def _refuse_if_inexact(stored: StoredModel, topic: str | None) -> None:
    flags = [template.flag for template in stored.used_templates if not template.has_arpa_form]
    if options := " and ".join(flags):
        raise InputError(
            f"{stored.folder.path}: a model trained with {options} has no exact ARPA form, since "
            "no list of n-grams holds what it sees. Apply it to N-best lists with `daskmaxent "
            f"rescore`, export its features to a .tsv file, or train one without {options}."
        )
    topic_features = stored.feature_set.latent
    if topic is None and topic_features and topic_features.terms.size:
        raise InputError(
            f"{stored.folder.path}: a mixture of topics has no exact ARPA form. Export one topic "
            f"with --topic NAME (such as {stored.topics[0]!r}; `daskmaxent info --json` lists "
            "them), apply the mixture to N-best lists with `daskmaxent rescore`, export its "
            "features to a .tsv file, or train with --topic-words 0."
        )


def _warn_of_readers(stored: StoredModel, order: int, unknown_alias: int) -> None:
    limits = [f"{reader} above {limit}" for reader, limit in _MAX_ORDERS.items() if order > limit]
    if limits:
        message = f"The model has order {order}; readers that refuse it: {', '.join(limits)}"
        warn(f"{message}. Train with a lower --order for them.")
    ids = stored.vocabulary.ids(list(_RESERVED_WORDS), missing=ABSENT)
    for (word, meaning), word_id in zip(_RESERVED_WORDS.items(), ids, strict=True):
        if word_id > UNKNOWN and word_id != unknown_alias:
            warn(f"The model has the word {word}, which {meaning}.")


def _write_sections(
    file: IO[bytes],
    spooled: SpooledLines,
    words: WordBytes,
    sorter: LineSorter | None,
    runtime: ThreadRuntime,
    progress: Progress,
) -> None:
    counts = spooled.counts
    if len(counts) == 1:
        counts = [*counts, 1]  # KenLM wants order 2 or more.
    header = "".join(f"ngram {length}={count}\n" for length, count in enumerate(counts, 1))
    file.write(f"\\data\\\n{header}".encode())
    total = sum(counts)
    written = 0
    for length, count in enumerate(counts, 1):
        file.write(f"\n\\{length}-grams:\n".encode())
        status = f"{count:,} {length}-grams"
        progress.advance(status, written / total, logged=True)
        # pyctcdecode drops a word that has no back-off, and Kaldi refuses one at the top.
        with_backoffs = length < len(counts)
        batches: Any
        if length > len(spooled.counts):
            batches = _redundant_bigram(spooled)
        elif sorter:
            batches = sorter.sort(spooled, length, with_backoffs)
        else:
            arguments = ((part, length, with_backoffs) for part in range(spooled.part_count))
            batches = runtime.map(spooled.read, arguments)
        texts: Any = runtime.map(_format_batch, _formatting_tasks(batches, length, words))
        with closing(batches), closing(texts):
            for line_count, text in texts:
                file.write(text)
                written += line_count
                progress.advance(status, written / total)
    file.write(b"\n\\end\\\n")


def _redundant_bigram(spooled: SpooledLines) -> Iterator[IntRows]:
    """Yield `<s> </s>`, with the probability that backing off would give it anyway."""
    end_unigram = spooled.read(part=0, length=1, with_backoffs=False)[END]
    yield np.array([[START, *end_unigram]], np.int32)


def _formatting_tasks(batches: Iterator[IntRows], length: int, words: WordBytes) -> Iterator[tuple]:
    """A task gets fewer lines if the words are long."""
    line_bytes = length * len(words.text) // len(words.starts) + 1
    lines_per_task = min(_LINES_AT_ONCE, _MAX_TEXT_BYTES_AT_ONCE // line_bytes + 1)
    for lines in batches:
        for start in range(0, len(lines), lines_per_task):
            yield lines[start : start + lines_per_task], length, words


def _format_batch(lines: IntRows, length: int, words: WordBytes) -> tuple[int, memoryview]:
    return len(lines), format_lines(lines, length, words)
