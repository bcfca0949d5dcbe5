"""Writing every feature and its weight as a table, with a few rows in memory at a time."""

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
from daskmaxent.storage.columns import take_rows
from daskmaxent.storage.outputs import open_output
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.progress import Progress

_ROWS_AT_ONCE = 1 << 16
_COPIES_OF_A_ROW = 8
_BYTES_BESIDE_WORDS = 20  # A line's first and last columns take about this much.
_MEMORY_PER_FOREST_BYTE = 20


class _FeatureRows(NamedTuple):
    """Rows with one value in the column `kind`. Contexts and outcomes are indices into names."""

    kind: str
    context_names: pa.Array
    contexts: Ints
    outcome_names: pa.Array
    outcomes: Ints
    weights: Floats


def write_tsv(
    stored: StoredModel,
    words: pa.Array,
    destination: Destination,
    memory: int | None,
    progress: Progress,
) -> None:
    """`words` is the vocabulary as it is to be written."""
    stored.check_has_weights()
    if stored.has_classes:
        largest = max((forest.stored_bytes for forest in stored.forests()), default=0)
        reading_bytes = _MEMORY_PER_FOREST_BYTE * largest
    else:
        reading_bytes = max(partition.held_bytes for partition in stored.partitions())
    size = text_bytes(stored, _BYTES_BESIDE_WORDS, 0)
    rows_bytes = _COPIES_OF_A_ROW * _ROWS_AT_ONCE * stored.order * words.nbytes // len(words)
    task_bytes = destination.thread_bytes + reading_bytes + max(rows_bytes, MIN_TASK_BYTES // 2)
    budget = MemoryBudget.of(memory, destination.upload_bytes(size))
    budget.runtime(vocabulary_bytes(stored), task_bytes, f"Exporting {stored.folder.path}")
    destination.check_disk_space(size, 0)
    title = f"Writing the features to {destination.name}"
    with open_output(destination.name, expected_bytes=size) as file, progress.stage("write", title):
        file.write(b"kind\tcontext\tword\tweight\n")
        for rows in _all_rows(stored, words):
            file.writelines(_format_rows(rows))


def _format_rows(rows: _FeatureRows) -> Iterator[bytes]:
    [kind] = from_strings([rows.kind])
    for start in range(0, len(rows.weights), _ROWS_AT_ONCE):
        span = slice(start, start + _ROWS_AT_ONCE)
        contexts = take_strings(rows.context_names, rows.contexts[span])
        outcomes = take_strings(rows.outcome_names, rows.outcomes[span])
        yield tsv_bytes(kind, contexts, outcomes, format_floats(rows.weights[span]))


def _all_rows(stored: StoredModel, words: pa.Array) -> Iterator[_FeatureRows]:
    for template, terms, shared_weights in stored.feature_set.used:
        if terms is stored.feature_set.shared.ngrams:
            if stored.has_classes:
                yield from _class_rows(stored, words)
                continue
            # Each batch is handed over as if it were a partition, so that only one is in memory.
            batches = (batch for partition in stored.partitions() for batch in partition.batches())
            readers: Any = (batch.copy for batch in batches)
            terms = replace(terms, partition_readers=readers)
        for names, outcomes, weights in template.list_features(terms, shared_weights, words):
            contexts = np.arange(len(outcomes))
            yield _FeatureRows(template.name, names, contexts, words, outcomes, weights)
    if cache := stored.cache:
        weights = stored.folder.read(cache.name)["weight"]
        used = np.flatnonzero(weights)
        names = from_strings(cache.feature_names())
        no_word = from_strings([""])
        yield _FeatureRows(cache.name, names, used, no_word, np.zeros_like(used), weights[used])


def _class_rows(stored: StoredModel, words: pa.Array) -> Iterator[_FeatureRows]:
    """List the features that take the place of the n-grams. A class is written as its number."""
    weights = stored.class_weights
    factorization = weights.factorization
    classes = from_strings(list(map(str, range(factorization.classes))))
    # A label may hold a tab or a line break, which would end its cell.
    topics = from_strings([" ".join(name.split()) for name in stored.topics])

    def format_contexts(chain: Chain, values: IntRows) -> pa.Array:
        """`values` has a row for each column, beginning with `c1` if the subproblem fixes that."""
        by_column = dict(zip(chain.all_columns[: len(values)], values, strict=True))
        fields = []
        for column in chain.context(len(values) - chain.is_after_class):
            names = {"w": words, "c": classes}[column[0]] if words_back(column) else topics
            [label] = from_strings([f"{column}="])
            strings = take_strings(names, by_column[column])
            fields.append(pc.binary_join_element_wise(label, strings, EMPTY))
        return join_with_spaces(*fields)

    class_ids = np.arange(factorization.classes)
    no_context = from_strings([""])
    zeros = np.zeros_like(class_ids)
    yield _FeatureRows(CLASS, no_context, zeros, classes, class_ids, factorization.class_weights)
    word_ids = np.arange(END, len(words))
    word_classes = factorization.class_of[END:]
    yield _FeatureRows("member", classes, word_classes, words, word_ids, weights.unigrams[END:])

    table = weights.class_features()
    for chain_id, dense in weights.by_chain():
        rows = take_rows(table, table["chain"] == chain_id)
        names = format_contexts(factorization.chains[chain_id], np.arange(len(dense))[None])
        yield _FeatureRows(CLASS, names, rows["value"], classes, rows["class"], rows["weight"])

    for forest in stored.forests():
        for values, feature_context, features in forest.read().levels():
            subproblems, chain_ids = np.divmod(values[0], len(factorization.chains))
            for chain_id in np.unique(chain_ids):
                chain = factorization.chains[chain_id]
                in_chain = chain_ids == chain_id
                first_row = 0 if chain.is_after_class else 1  # Such a subproblem's number is c1.
                names = format_contexts(
                    chain, np.vstack([subproblems, values[1:]])[first_row:, in_chain]
                )
                is_listed = in_chain[feature_context]
                contexts = (np.cumsum(in_chain) - 1)[feature_context[is_listed]]
                outcome_names = classes if chain.predicts == CLASS else words
                rows = take_rows(features, is_listed)
                yield _FeatureRows(
                    chain.predicts, names, contexts, outcome_names, rows["outcome"], rows["weight"]
                )
