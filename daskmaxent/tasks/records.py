"""Scoring each *record* of the input: a line of plain text or a row of a table, blank or not.

The results are a table with a row for each record, in order. Its columns are the record's number,
the *kept* columns of the input (`--keep`), and the counts and scores.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.record_reader import RECORD_COLUMN, RecordBlock, RecordReader
from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.tables.column_spec import match_fields
from daskmaxent.errors import InputError
from daskmaxent.lm.handles import Handle
from daskmaxent.lm.interface import LanguageModel, Scores
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.profiler_fix import apply_profiler_fix
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.storage.raw_columns import RawColumn, raw_columns, raw_table
from daskmaxent.storage.table_output import unify_tables
from daskmaxent.tasks.score_corpus import Finish, reads_topics, score_blocks, sum_by_sentence
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.util.array_types import Floats, Longs

_RESULT_TYPES = {
    "sentences": "int64",
    "words": "int64",
    "oovs": "int64",
    "log10_prob": "float64",
    "perplexity": "float64",
}


def parse_keep(keep: str | Sequence[str] | None) -> list[str]:
    """Return the distinct names of kept columns, given as a list or with commas between."""
    if keep is None:
        return []
    names = [name.strip() for name in keep.split(",")] if isinstance(keep, str) else list(keep)
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"--keep has {name!r}; give the names of columns, with commas between")
        if name == RECORD_COLUMN or name in _RESULT_TYPES:
            raise InputError(
                f"--keep has {name!r}, which is a field of the result. Rename that column."
            )
    return list(dict.fromkeys(names))


def empty_results(keep: Sequence[str]) -> pa.Table:
    types = {RECORD_COLUMN: "int64", **dict.fromkeys(keep, "null"), **_RESULT_TYPES}
    columns = {name: pa.nulls(0, pa.type_for_alias(alias)) for name, alias in types.items()}
    return raw_table({name: RawColumn(column) for name, column in columns.items()})


def score_records(
    model: LanguageModel,
    corpus: Corpus,
    keep: Sequence[str],
    topic_mode: str,
    encode: Callable[[pa.Table], T],
    runtime: Runtime,
    text_name: str | None = "the text",
) -> Iterator[T]:
    """Yield `encode(table)` for consecutive tables of results. It runs in the tasks if it can."""
    finish = partial(_encode_results, encode)
    parts = score_record_blocks(model, corpus, keep, topic_mode, finish, runtime, text_name)
    return chain.from_iterable(parts)


def score_record_blocks(
    model: LanguageModel,
    corpus: Corpus,
    keep: Sequence[str],
    topic_mode: str,
    finish: Finish[T],
    runtime: Runtime,
    text_name: str | None,
) -> Iterator[T]:
    """Yield what `finish` makes of each `RecordBlock`."""
    with_topics = reads_topics(model, topic_mode)
    blocks = corpus.records(model.normalizer.verbatim, model.reads_document, with_topics, keep)
    return score_blocks(model, blocks, corpus.long_lines, with_topics, finish, runtime, text_name)


def score_to_table(
    model: LanguageModel,
    corpus: Corpus,
    keep: Sequence[str],
    topic_mode: str,
    runtime: Runtime,
    text_name: str | None = "the text",
) -> pa.Table:
    tables = score_records(model, corpus, keep, topic_mode, lambda table: table, runtime, text_name)
    return unify_tables(empty_results(keep), list(tables))


def _encode_results(
    encode: Callable[[pa.Table], T], text: TextBlock, block: TokenBlock, scores: Scores
) -> list[T]:
    """Add the result columns to each of the block's tables of records, and encode them."""
    text = cast(RecordBlock, text)
    columns = _result_columns(text, block, scores)
    encoded = []
    start = 0
    for table in filter(len, text.records):
        results = {
            name: RawColumn(column.slice(start, len(table))) for name, column in columns.items()
        }
        encoded.append(encode(raw_table(raw_columns(table) | results)))
        start += len(table)
    return encoded


class RecordSums(NamedTuple):
    """Each field has a number for each of a block's records."""

    sentences: Longs
    words: Longs
    oovs: Longs
    log10_prob: Floats

    @classmethod
    def of(cls, text: RecordBlock, block: TokenBlock, scores: Scores) -> "RecordSums":
        assert text.rows is not None and block.offsets is not None
        records_with_text, offsets = text.rows
        record_of_sentence = records_with_text[np.searchsorted(offsets, block.offsets, "right") - 1]
        record_count = len(text.places.firsts)

        def sum_by_record(sentence_values: np.ndarray, dtype: type) -> np.ndarray:
            return np.bincount(record_of_sentence, sentence_values, record_count).astype(dtype)

        return cls(
            sentences=sum_by_record(np.ones_like(block.lengths), np.int64),
            words=sum_by_record(block.lengths, np.int64),
            oovs=sum_by_record(sum_by_sentence(1 - scores.known, block.lengths), np.int64),
            log10_prob=sum_by_record(sum_by_sentence(scores.log10, block.lengths), np.float64),
        )

    def perplexity(self) -> Floats:
        with np.errstate(over="ignore"):
            return 10 ** (-self.log10_prob / np.maximum(self.words + self.sentences, 1))


def _result_columns(text: RecordBlock, block: TokenBlock, scores: Scores) -> dict[str, pa.Array]:
    sums = RecordSums.of(text, block, scores)
    columns = {name: from_numpy(values) for name, values in sums._asdict().items()}
    # The perplexity is null for a record without words.
    return columns | {"perplexity": from_numpy(sums.perplexity(), sums.words > 0)}


def score_dask_frame(
    model: LanguageModel, frame: Any, keep: Sequence[str], topic_mode: str, options: ReadOptions
) -> Any:
    """Return a lazy frame with the same partitions and index. A task scores each partition."""
    with_topics = reads_topics(model, topic_mode)
    columns = RecordReader(options, False, model.reads_document, with_topics, keep).columns
    labels = list(frame.columns)
    fields = match_fields(list(map(str, labels)), columns, "the table")
    # A kept column is copied with its type, unless it is a field nested within a column.
    copied = {name: labels[fields[name].position] for name in keep if not fields[name].path}
    kept_types = {name: frame.dtypes[copied[name]] if name in copied else "object" for name in keep}
    positions = sorted({field.position for field in fields.values()})
    inputs = frame[[labels[position] for position in positions]]
    # To number its records, a partition waits for the lengths of those before it.
    record_numbers = inputs.map_partitions(_ones, meta=(RECORD_COLUMN, "int64")).cumsum()
    task = partial(_score_partition, Handle.of(model), keep, copied, topic_mode, options)
    types = {RECORD_COLUMN: "int64", **kept_types, **_RESULT_TYPES}
    return inputs.map_partitions(task, record_numbers, meta=types)


def _ones(partition: Any) -> Any:
    """Return a series of ones with the partition's index."""
    return partition[[]].assign(**{RECORD_COLUMN: 1})[RECORD_COLUMN]


def _score_partition(
    handle: Handle,
    keep: Sequence[str],
    copied: dict[str, Any],
    topic_mode: str,
    options: ReadOptions,
    partition: Any,
    record_numbers: Any,
) -> Any:
    apply_profiler_fix()
    nested = [name for name in keep if name not in copied]
    # Only the first partition may warn of unknown words, so that a thousand do not.
    is_first = (record_numbers.to_numpy()[:1] == 1).any()
    text_name = "the first partition" if is_first else None
    corpus = Corpus(partition, options)
    table = score_to_table(handle.open(), corpus, nested, topic_mode, ThreadRuntime(1), text_name)
    result = table.to_pandas().astype(dict.fromkeys(nested, "object"))
    rows = result[RECORD_COLUMN].to_numpy() - 1
    result[RECORD_COLUMN] = record_numbers.to_numpy()[rows].astype(np.int64)
    for name, label in copied.items():
        result[name] = partition[label].array.take(rows)
    return result.set_axis(partition.index[rows])[[RECORD_COLUMN, *keep, *_RESULT_TYPES]]
