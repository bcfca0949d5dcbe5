"""The features of a model with classes, as rows of the table. A class is written as its number.

Every feature and its weight, as a table. A few rows are in memory at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.formats.destination import Destination, text_bytes
from daskmaxent.formats.folder.parts import vocabulary_bytes
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.classes.factorization import CLASS, Chain, words_back
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.memory import MIN_TASK_BYTES
from daskmaxent.storage.arrow import (
    EMPTY,
    format_floats,
    from_strings,
    join_with_spaces,
    take_strings,
    tsv_bytes,
)
from daskmaxent.storage.outputs import open_output
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.progress import Progress


class Rows(NamedTuple):
    kind: str
    contexts: pa.Array
    owners: Ints
    """By feature: its place among the contexts."""
    names: pa.Array
    """Of the outcomes."""
    outcomes: Ints
    weights: Floats


def class_rows(stored: StoredModel, words: pa.Array) -> Iterator[Rows]:
    weights = stored.class_weights
    crossed, table = weights.factorization, weights.class_features()
    classes = from_strings(list(map(str, range(crossed.classes))))
    # A label may hold a tab or a line break, which would end its cell.
    topics = from_strings([" ".join(name.split()) for name in stored.topics])

    def contexts(chain: Chain, values: IntRows) -> pa.Array:
        """`values` has those of `c1`, if the chain's problem tells it, and of its columns."""
        columns = dict(zip(chain.every_column[: len(values)], values, strict=True))
        cells = []
        for column in chain.context(len(values) - chain.is_after_class):
            names = {"w": words, "c": classes}[column[0]] if words_back(column) else topics
            [label] = from_strings([f"{column}="])
            cells.append(
                pc.binary_join_element_wise(label, take_strings(names, columns[column]), EMPTY)
            )
        return join_with_spaces(*cells)

    every, predicted = np.arange(crossed.classes), np.arange(END, len(words))
    yield Rows(CLASS, from_strings([""]), 0 * every, classes, every, crossed.class_weights)
    yield Rows("member", classes, crossed.class_of[END:], words, predicted, weights.unigrams[END:])
    for number, dense in weights.by_chain():
        value, outcome, weight = (
            table[n][table["chain"] == number] for n in ("value", CLASS, "weight")
        )
        names = contexts(crossed.chains[number], np.arange(len(dense))[None])
        yield Rows(CLASS, names, value, classes, outcome, weight)
    for read, _ in stored.forests():
        for values, owners, features in read().levels():
            problems, of_chain = np.divmod(values[0], len(crossed.chains))
            for number in np.unique(of_chain):
                chain, own = crossed.chains[number], of_chain == number
                names = contexts(
                    chain, np.vstack([problems, values[1:]])[1 - chain.is_after_class :, own]
                )
                rows, places = own[owners], np.cumsum(own) - 1
                outcomes = classes if chain.predicts == CLASS else words
                found = features["outcome"][rows], features["weight"][rows]
                yield Rows(chain.predicts, names, places[owners[rows]], outcomes, *found)


_ROWS_AT_ONCE = 1 << 16
_SPELLED_ROWS = 8 * _ROWS_AT_ONCE
"""With the copies that making their lines takes."""
_BESIDE_WORDS = 20
"""About the bytes of a line's kind and weight."""
_FOREST_BYTES = 20
"""The memory for each of its bytes on disk."""


def write_tsv(
    stored: StoredModel,
    outcome: pa.Array,
    destination: Destination,
    memory: int | None,
    progress: Progress,
) -> None:
    """`outcome` has the words as they are to be written."""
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
        file.writelines(_text(_rows(stored, outcome)))


def _rows(stored: StoredModel, outcome: pa.Array) -> Iterator[Rows]:
    factor = stored.feature_set
    for kind, terms, of_kind in factor.used:
        if terms is factor.shared.ngrams and stored.has_classes:
            yield from class_rows(stored, outcome)
            continue
        if terms is factor.shared.ngrams:
            batches: Any = (b.copy for each in stored.partitions() for b in each.batches())
            terms = replace(terms, partition_readers=batches)
        for contexts, words, weights in kind.list_features(terms, of_kind, outcome):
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
