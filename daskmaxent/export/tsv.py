"""Every feature and its weight, as a table. A few rows are in memory at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.export.class_rows import Rows, class_rows
from daskmaxent.export.destination import Destination
from daskmaxent.export.estimates import text_bytes
from daskmaxent.model.division import vocabulary_bytes
from daskmaxent.model.memory_needs import MemoryBudget
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.budget import MIN_TASK_BYTES
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.lines import format_floats, take_strings, tsv_bytes
from daskmaxent.storage.outputs import open_output

_ROWS_AT_ONCE = 1 << 16
_SPELLED_ROWS = 8 * _ROWS_AT_ONCE
"""With the copies that making their lines takes."""
_BESIDE_WORDS = 20
"""About the bytes of a line's kind and weight."""
_FOREST_BYTES = 20
"""The memory for each of its bytes on disk."""


def write_tsv(
    stored: StoredModel,
    history: pa.Array,
    outcome: pa.Array,
    destination: Destination,
    memory: int | None,
    progress: Progress,
) -> None:
    """The arrays spell the two alphabets."""
    stored.check_has_weights()
    if stored.has_classes:
        largest = _FOREST_BYTES * max((size for _, size in stored.forests()), default=0)
    else:
        largest = max(each.held_bytes for each in stored.partitions())
    size = text_bytes(stored, _BESIDE_WORDS, 0)
    spelled_rows = _SPELLED_ROWS * stored.order * outcome.nbytes // len(outcome)
    task = destination.thread_bytes + largest + max(spelled_rows, MIN_TASK_BYTES // 2)
    budget = MemoryBudget.of(memory, destination.upload_bytes(size))
    budget.runtime(vocabulary_bytes(stored), task, f"Exporting {stored.folder.path}")
    destination.check_room(size, 0)
    title = f"Writing the features to {destination.name}"
    with open_output(destination.name, expected_bytes=size) as file, progress.stage("write", title):
        file.writelines(_text(_rows(stored, history, outcome)))


def _rows(stored: StoredModel, history: pa.Array, outcome: pa.Array) -> Iterator[Rows]:
    factor = stored.feature_set
    for kind, terms, of_kind in factor.used:
        if terms is factor.shared.ngrams and stored.has_classes:
            yield from class_rows(stored, outcome)
            continue
        if terms is factor.shared.ngrams:
            batches: Any = (b.copy for each in stored.partitions() for b in each.batches())
            terms = replace(terms, partition_readers=batches)
        for contexts, words, weights in kind.list_features(terms, of_kind, history):
            yield Rows(kind.name, contexts, np.arange(len(words)), outcome, words, weights)
    if stage := stored.cache:
        fires = np.flatnonzero(weights := stored.folder.read(stage.name)["weight"])
        contexts, no_word = from_strings(stage.feature_names()), from_strings([""])
        yield Rows(stage.name, contexts, fires, no_word, 0 * fires, weights[fires])


def _text(parts: Iterator[Rows]) -> Iterator[bytes]:
    yield b"kind\tcontext\tword\tweight\n"
    for kind, contexts, owners, names, outcomes, weights in parts:
        for start in range(0, len(weights), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            cells = take_strings(contexts, owners[rows]), take_strings(names, outcomes[rows])
            yield tsv_bytes(*from_strings([kind]), *cells, format_floats(weights[rows]))
