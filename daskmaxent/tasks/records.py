"""One result for each record of the input, in order."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, cast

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
from daskmaxent.tasks.listing import sentence_totals
from daskmaxent.tasks.score_corpus import Finish, reads_topics, score_blocks
from daskmaxent.text.tokenizer import TokenBlock

_FIELDS = dict.fromkeys(["sentences", "words", "oovs"], "int64")
_FIELDS |= dict.fromkeys(["log10_prob", "perplexity"], "float64")


def kept_names(keep: str | Sequence[str]) -> list[str]:
    """From a list of names, or from their text with commas between."""
    names = [name.strip() for name in keep.split(",")] if isinstance(keep, str) else list(keep)
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"--keep has {name!r}; give the names of columns, with commas between")
        if name == RECORD_COLUMN or name in _FIELDS:
            raise InputError(
                f"--keep has {name!r}, which is a field of the result. Rename that column."
            )
    return list(dict.fromkeys(names))


def no_records(keep: Sequence[str]) -> pa.Table:
    types = {RECORD_COLUMN: "int64", **dict.fromkeys(keep, "null"), **_FIELDS}
    return raw_table(
        {name: RawColumn(pa.nulls(0, pa.type_for_alias(t))) for name, t in types.items()}
    )


def record_results(
    encode: Callable[[pa.Table], T], text: TextBlock, block: TokenBlock, scores: Scores
) -> list[T]:
    """With its first argument, a `Finish`."""
    log10, known, _ = scores
    records = cast(RecordBlock, text).records
    assert text.rows is not None and block.offsets is not None
    places, offsets = text.rows
    owners, size = (
        places[np.searchsorted(offsets, block.offsets, "right") - 1],
        sum(map(len, records)),
    )
    unknown, totals = (sentence_totals(each, block.lengths) for each in (1 - known, log10))
    counts = np.ones_like(block.lengths), block.lengths, unknown
    sentences, words, oovs = (np.bincount(owners, each, size).astype(np.int64) for each in counts)
    log10_prob = np.bincount(owners, totals, size).astype(np.float64)
    with np.errstate(over="ignore"):
        perplexity = 10 ** (-log10_prob / np.maximum(words + sentences, 1))
    columns = [
        *map(from_numpy, (sentences, words, oovs, log10_prob)),
        from_numpy(perplexity, words > 0),
    ]
    results, start = [], 0
    for table in filter(len, records):
        own = {
            n: RawColumn(each.slice(start, len(table)))
            for n, each in zip(_FIELDS, columns, strict=True)
        }
        results.append(encode(raw_table(raw_columns(table) | own)))
        start += len(table)
    return results


def score_records(
    model: LanguageModel,
    corpus: Corpus,
    keep: Sequence[str],
    topic_mode: str,
    finish: Finish[list[T]],
    runtime: Runtime,
    name: str | None = "the text",
) -> Iterator[T]:
    with_topics = reads_topics(model, topic_mode)
    blocks = corpus.records(model.normalizer.verbatim, model.reads_document, with_topics, keep)
    results = score_blocks(model, blocks, corpus.long_lines, with_topics, finish, runtime, name)
    return chain.from_iterable(results)


def record_table(
    model: LanguageModel,
    corpus: Corpus,
    keep: Sequence[str],
    topic_mode: str,
    runtime: Runtime,
    name: str | None = "the text",
) -> pa.Table:
    finish = partial(record_results, lambda table: table)
    tables = score_records(model, corpus, keep, topic_mode, finish, runtime, name=name)
    return unify_tables(no_records(keep), list(tables))


def lazy_records(
    model: LanguageModel, frame: Any, keep: Sequence[str], topic_mode: str, options: ReadOptions
) -> Any:
    """A Dask frame with the same partitions and index, each partition scored in a task."""
    with_topics = reads_topics(model, topic_mode)
    columns = RecordReader(options, False, model.reads_document, with_topics, keep).columns
    labels = list(frame.columns)
    fields = match_fields(list(map(str, labels)), columns, "the table")
    whole = {name: labels[fields[name].position] for name in keep if not fields[name].path}
    kept = {name: frame.dtypes[whole[name]] if name in whole else "object" for name in keep}
    needed = frame[[labels[at] for at in sorted({field.position for field in fields.values()})]]
    numbers = needed.map_partitions(_ones, meta=(RECORD_COLUMN, "int64")).cumsum()
    task = partial(_score_partition, Handle.of(model), keep, whole, topic_mode, options)
    return needed.map_partitions(task, numbers, meta={RECORD_COLUMN: "int64", **kept, **_FIELDS})


def _ones(part: Any) -> Any:
    return part[[]].assign(**{RECORD_COLUMN: 1})[RECORD_COLUMN]


def _score_partition(
    handle: Handle,
    keep: Sequence[str],
    whole: dict[str, Any],
    topic_mode: str,
    options: ReadOptions,
    part: Any,
    numbers: Any,
) -> Any:
    apply_profiler_fix()
    nested = [name for name in keep if name not in whole]
    # One partition speaks for all, so that a thousand do not each warn of unknown words.
    name = "the first partition" if (numbers.to_numpy()[:1] == 1).any() else None
    corpus = Corpus(part, options)
    table = record_table(handle.open(), corpus, nested, topic_mode, ThreadRuntime(1), name)
    result = table.to_pandas().astype(dict.fromkeys(nested, "object"))
    rows = result[RECORD_COLUMN].to_numpy() - 1
    result[RECORD_COLUMN] = numbers.to_numpy()[rows].astype(np.int64)
    for name, label in whole.items():
        result[name] = part[label].array.take(rows)
    return result.set_axis(part.index[rows])[[RECORD_COLUMN, *keep, *_FIELDS]]
