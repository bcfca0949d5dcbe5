"""ARPA text that KenLM, Kaldi, PocketSphinx, SRILM and pyctcdecode all take."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import IO, Any

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa import line_rows
from daskmaxent.formats.arpa.join_backoffs import Merged, Shuffled, shuffle
from daskmaxent.formats.arpa.sort_lines import Sorter
from daskmaxent.formats.compiled.read_ngrams import NGRAM_BYTES
from daskmaxent.formats.destination import Destination, scratch_bytes, text_bytes
from daskmaxent.formats.folder.parts import cut_model, division_bytes, largest_part
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.outputs import open_output
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, END, START, UNKNOWN
from daskmaxent.util.array_types import IntRows
from daskmaxent.util.progress import Progress

_LINES_AT_ONCE = 1 << 15
_RUN_BYTES = 4 << 20
_NUMBER_BYTES = 9
_WITH_PREFIXES = 2.5
_AMPLE_WORD_SHARE = 0.15
_HIGHEST_ORDERS = {"PocketSphinx": 5, "KenLM as usually built": 6}
_RESERVED_WORDS = {
    "<UNK>": "KenLM takes for the unknown word. If it is that, pass --unk '<UNK>'",
    "<eps>": "Kaldi takes for no word. Respell it in the corpus",
    "#0": "Kaldi takes for its back-off symbol. Respell it in the corpus",
}


def write_arpa(
    stored: StoredModel,
    words: pa.Array,
    twin: int,
    topic: str | None,
    sorts: bool,
    destination: Destination,
    memory: int | None,
    progress: Progress,
) -> None:
    """The word `twin`, unless it is `ABSENT`, becomes one with the unknown word. Whatever is
    refused is refused before the first byte."""
    _refuse_if_inexact(stored, topic)
    topic_id = None if topic is None else stored.topic_id(topic)
    seen = stored.vocabulary.counts
    merged = None
    if twin != ABSENT and not stored.lacks_unknown:
        merged = Merged(*sorted((twin, UNKNOWN), key=seen.__getitem__))
    if merged and stored.compiled and stored.is_from_arpa:
        raise InputError(
            f"--unk is {words[UNKNOWN].as_py()!r}, which is a word of {stored.folder.path} besides "
            "its <unk>. Leave out --unk, or give another spelling."
        )
    size = text_bytes(stored, _NUMBER_BYTES, _NUMBER_BYTES)
    destination.check_room(size, scratch_bytes(stored, sorts))
    budget = MemoryBudget.of(memory, destination.upload_bytes(size))
    with progress.stage("survey", f"Reading {stored.folder.path}"):
        needs = _row_bytes(stored), destination.thread_bytes
        division, runtime = cut_model(stored, f"Exporting {stored.folder.path}", budget, *needs)
    with (
        open_output(destination.name, runtime.threads, size) as file,
        closing(Spool(destination.scratch)) as spool,
    ):
        with progress.stage("normalise", f"Normalising {sum(stored.ngram_counts):,} n-grams"):
            shuffled = shuffle(stored, division, topic_id, merged, spool, runtime, progress)
        release_freed_memory()
        _warn_of_readers(stored, max(len(shuffled.counts), 2), twin)
        with progress.stage("write", f"Writing {destination.name}"):
            sorter = Sorter(words, destination.scratch, runtime) if sorts else None
            _write_sections(
                file, shuffled, line_rows.Spellings.of(words), sorter, runtime, progress
            )
    progress.note("Done")


def _row_bytes(stored: StoredModel) -> int:
    """The peak of a task, for each n-gram. Missing prefixes are sorted in among them."""
    factor = _WITH_PREFIXES if stored.lacks_prefixes else 1.5 if stored.drop_unknown else 1
    return int(factor * _plain_row_bytes(stored.order))


def _plain_row_bytes(order: int) -> int:
    return max(85, 45 + 8 * order)


def likely_bytes(size: ModelSize, destination: Destination) -> float:
    """Enough to export a back-off model of this size, unless one word precedes most n-grams."""
    ngrams = sum(size.counts)
    row = int(_WITH_PREFIXES * _plain_row_bytes(len(size.counts)))
    part = largest_part(ngrams, _AMPLE_WORD_SHARE)
    text = ngrams * (2 * _NUMBER_BYTES + len(size.counts) * size.word_bytes / size.counts[0])
    output = destination.thread_bytes + destination.upload_bytes(text)
    return division_bytes(size, row + NGRAM_BYTES, part) + output


def _refuse_if_inexact(stored: StoredModel, topic: str | None) -> None:
    if options := " and ".join(
        kind.flag for kind in stored.used_templates if not kind.has_arpa_form
    ):
        raise InputError(
            f"{stored.folder.path}: a model trained with {options} has no exact ARPA form, since "
            "no list of n-grams holds what it sees. Apply it to N-best lists with `daskmaxent "
            f"rescore`, export its features to a .tsv file, or train one without {options}."
        )
    if topic is None and (hidden := stored.feature_set.latent) and hidden.terms.size:
        raise InputError(
            f"{stored.folder.path}: a mixture of topics has no exact ARPA form. Export one topic "
            f"with --topic NAME (such as {stored.topics[0]!r}; `daskmaxent info --json` lists "
            "them), apply the mixture to N-best lists with `daskmaxent rescore`, export its "
            "features to a .tsv file, or train with --topic-words 0."
        )


def _warn_of_readers(stored: StoredModel, order: int, twin: int) -> None:
    limits = [f"{name} above {most}" for name, most in _HIGHEST_ORDERS.items() if order > most]
    if limits:
        message = f"The model has order {order}; readers that refuse it: {', '.join(limits)}"
        warn(f"{message}. Train with a lower --order for them.")
    ids = stored.vocabulary.ids(list(_RESERVED_WORDS), missing=ABSENT)
    for (word, meaning), found in zip(_RESERVED_WORDS.items(), ids, strict=True):
        if found > UNKNOWN and found != twin:
            warn(f"The model has the word {word}, which {meaning}.")


def _write_sections(
    file: IO[bytes],
    shuffled: Shuffled,
    spellings: line_rows.Spellings,
    sorter: Sorter | None,
    runtime: ThreadRuntime,
    progress: Progress,
) -> None:
    counts = shuffled.counts + [1] * (len(shuffled.counts) == 1)
    header = "".join(f"ngram {length}={count}\n" for length, count in enumerate(counts, 1))
    file.write(f"\\data\\\n{header}".encode())
    done, total = 0, sum(counts)
    for length, count in enumerate(counts, 1):
        file.write(f"\n\\{length}-grams:\n".encode())
        progress.advance(f"{count:,} {length}-grams", done / total, logged=True)
        with ExitStack() as tasks:
            # pyctcdecode drops a word that has no back-off, and Kaldi refuses one at the top.
            with_backoffs = length < len(counts)
            parts: Any
            if length > len(shuffled.counts):
                parts = _redundant_bigram(shuffled)
            elif sorter:
                parts = sorter.lines(shuffled, length, with_backoffs)
            else:
                wanted = ((part, length, with_backoffs) for part in range(shuffled.parts))
                parts = runtime.map(shuffled.lines, wanted)
            tasks.enter_context(closing(parts))
            texts: Any = runtime.map(_spelled, _in_runs(parts, length, spellings))
            for lines, text in tasks.enter_context(closing(texts)):
                file.write(text)
                done += lines
                progress.advance(f"{count:,} {length}-grams", done / total)
    file.write(b"\n\\end\\\n")


def _redundant_bigram(shuffled: Shuffled) -> Iterator[IntRows]:
    """KenLM wants order 2 or more, so state one bigram that backing off would give anyway."""
    yield np.array([[START, *shuffled.lines(0, 1, False)[END]]], np.int32)


def _in_runs(
    parts: Iterator[IntRows], length: int, spellings: line_rows.Spellings
) -> Iterator[tuple[Any, ...]]:
    """Fewer lines at once, if the words are long."""
    line_bytes = length * len(spellings.text) // len(spellings.starts) + 1
    at_once = min(_LINES_AT_ONCE, _RUN_BYTES // line_bytes + 1)
    for lines in parts:
        for start in range(0, len(lines), at_once):
            yield lines[start : start + at_once], length, spellings


def _spelled(lines: IntRows, length: int, spellings: line_rows.Spellings) -> tuple[int, memoryview]:
    return len(lines), line_rows.spell(lines, length, spellings)
