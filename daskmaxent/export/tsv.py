"""Every feature and its weight, as a table. A few rows are in memory at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from daskmaxent.export.destination import Destination
from daskmaxent.export.estimates import text_bytes
from daskmaxent.kinds.factor import Factor
from daskmaxent.model.division import vocabulary_bytes
from daskmaxent.model.partitions import Partition
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.budget import IDLE_BYTES, LEAST_TASK_BYTES, check_enough
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.lines import numerals, spelled, tabbed_lines
from daskmaxent.storage.outputs import open_output

_ROWS_AT_ONCE = 1 << 16
_BESIDE_WORDS = 20
"""About the bytes of a line's kind and weight."""


def write_tsv(
    stored: StoredModel,
    history: pa.Array,
    outcome: pa.Array,
    destination: Destination,
    runtime: ThreadRuntime,
    progress: Progress,
) -> None:
    """The arrays spell the two alphabets."""
    partitions = stored.partitions()
    task = max(each.held_bytes for each in partitions) + LEAST_TASK_BYTES // 2
    held = vocabulary_bytes(stored) + destination.thread_bytes + task
    check_enough(runtime.memory, IDLE_BYTES + held, f"Exporting {stored.folder.path}")
    destination.check_room(text_bytes(stored, _BESIDE_WORDS, 0), 0)
    title = f"Writing the features to {destination.name}"
    with open_output(destination.name) as file, progress.stage("write", title):
        file.writelines(_text(stored.factor, partitions, history, outcome))


def _text(
    factor: Factor, partitions: list[Partition], history: pa.Array, outcome: pa.Array
) -> Iterator[bytes]:
    yield b"kind\tcontext\tword\tweight\n"
    for kind, terms, of_kind in factor.used:
        [name] = from_strings([kind.name])
        if terms is factor.shared.nested:
            batches: Any = (batch.copy for each in partitions for batch in each.batches())
            terms = replace(terms, stored=batches)
        for contexts, words, weights in kind.listing(terms, of_kind, history):
            for start in range(0, len(words), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                word, weight = spelled(outcome, words[rows]), numerals(weights[rows])
                yield tabbed_lines(name, contexts[rows], word, weight)
