"""Typed tables: Parquet files, Arrow tables, and pandas, Polars and Dask data frames."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from daskmaxent.corpus.tables.column_spec import (
    ColumnSpec,
    Field,
    Rows,
    match_fields,
    missing_column,
    names_of,
)
from daskmaxent.corpus.tables.values import array_as_text, rows_of_values
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.raw_columns import RawColumn
from daskmaxent.storage.scratch import explain_full_disk
from daskmaxent.storage.streams import Stream

_BATCH_BYTES = 1 << 20
_MAX_BATCH_ROWS = 16_384


_Batch = tuple[Sequence[str], dict[str, pa.Array | list[Any]]]
"""The table's header, and the values of the columns that are read."""


def is_frame(source: object) -> bool:
    if hasattr(source, "iloc"):  # pandas or Dask; a series has no columns
        return hasattr(source, "columns")
    if hasattr(source, "collect_schema"):  # Polars, lazy or not
        return True
    is_column = isinstance(source, pa.ChunkedArray) or hasattr(source, "dtype")
    return hasattr(source, "__arrow_c_stream__") and not is_column


def read_frame(
    frame: Any, columns: Sequence[ColumnSpec], name: str, faults: BadRecords
) -> Iterator[Rows]:
    if hasattr(frame, "iloc"):
        fields = match_fields(list(map(str, frame.columns)), columns, name)
        return _numbered(_pandas_batches(frame, fields), columns, name, faults)
    if hasattr(frame, "collect"):
        frame = frame.collect()
    if isinstance(frame, pa.RecordBatch):
        frame = pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        frame = frame.to_reader(_batch_rows(len(frame), frame.nbytes))
    reader = pa.RecordBatchReader.from_stream(frame)
    header, fields = reader.schema.names, _schema_fields(reader.schema, [], columns, name)
    batches = (
        (header, {key: field.within_each(batch[field.position]) for key, field in fields.items()})
        for batch in reader
    )
    return _numbered(batches, columns, name, faults)


def read_texts(
    texts: Iterator[Any], columns: Sequence[ColumnSpec], faults: BadRecords
) -> Iterator[Rows]:
    """Python's strings, as the one column of a table."""
    header = [columns[0].name]
    found = match_fields(header, columns, "the text")
    lists = iter(lambda: list(islice(texts, _MAX_BATCH_ROWS)), [])
    plain = ([v.as_py() if isinstance(v, pa.Scalar) else v for v in each] for each in lists)
    return _numbered(
        ((header, dict.fromkeys(found, v)) for v in plain), columns, "the text", faults
    )


def _schema_fields(
    schema: pa.Schema, more: list[str], columns: Sequence[ColumnSpec], name: str
) -> dict[str, Field]:
    table = pa.Table.from_batches([], schema)
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    fields = match_fields([*schema.names, *more], columns, name)
    for column in columns:
        position, path = fields.get(column.name, (0, ()))
        if path and ".".join([[*schema.names, *more][position], *path]) not in table.schema.names:
            raise missing_column(column, table.schema.names, name)
    return fields


def _batch_rows(rows: int, size: int) -> int:
    return max(1, min(_MAX_BATCH_ROWS, _BATCH_BYTES * rows // max(size, 1)))


def _numbered(
    batches: Iterable[_Batch],
    columns: Sequence[ColumnSpec],
    name: str,
    faults: BadRecords,
    first: int = 1,
) -> Iterator[Rows]:
    read = names_of(columns, kept=False)
    for header, batch in batches:
        cells = {
            key: _as_text(batch[key], f"{name}, column {key!r}") for key in batch if key in read
        }
        numbers = np.arange(first, first + len(next(iter(cells.values()))))
        start, first = first, first + len(numbers)
        if any(isinstance(values, list) for values in cells.values()):
            lists = (v if isinstance(v, list) else v.to_pylist() for v in cells.values())
            records = (
                (Location(name, "row", number), dict(zip(cells, row, strict=True)))
                for number, *row in zip(numbers.tolist(), *lists, strict=True)
            )
            cells, numbers = rows_of_values(records, list(cells), faults)
        kept = {
            key: RawColumn.of(batch[key]).take(numbers - start)
            for key in names_of(columns, kept=True)
        }
        yield Rows(cells, numbers, "row", header, kept)


def _as_text(values: pa.Array | list[Any], place: str) -> pa.Array | list[Any]:
    """A list if the values must be looked at one by one."""
    if isinstance(values, list):
        return values
    try:
        return array_as_text(values, place)
    except InputError:
        with suppress(pa.ArrowException):  # Bytes, of which only some are not UTF-8.
            return values.cast(pa.large_binary()).to_pylist()
        raise


def _pandas_batches(frame: Any, fields: dict[str, Field]) -> Iterator[_Batch]:
    header = list(map(str, frame.columns))
    labels = {key: frame.columns[field.position] for key, field in fields.items()}
    frame = frame[list(dict.fromkeys(labels.values()))]
    is_lazy = hasattr(frame, "npartitions")
    for part in (part.compute() for part in frame.to_delayed()) if is_lazy else [frame]:
        for start in range(0, len(part), _MAX_BATCH_ROWS):
            rows = part.iloc[start : start + _MAX_BATCH_ROWS]
            yield header, {key: _series_values(rows[labels[key]], fields[key]) for key in fields}


def _series_values(series: Any, field: Field) -> pa.Array | list[Any]:
    with suppress(pa.ArrowException, ValueError, OverflowError):  # numbers among strings, perhaps
        return field.within_each(pa.array(series, from_pandas=True))
    values: list[Any] = [None] * len(series)
    for row, (cell, missing) in enumerate(zip(series, series.isna().tolist(), strict=True)):
        with suppress(KeyError):
            values[row] = None if missing else field.within(cell)
    return values


def read_parquet(
    stream: Stream, columns: Sequence[ColumnSpec], faults: BadRecords, groups: range | None = None
) -> Iterator[Rows]:
    """All of its row groups, unless some are named."""
    with ExitStack() as stack:
        source = stream.inner
        if stream.compression is not None or not source.seekable():  # Its index is at its end.
            with explain_full_disk():
                source = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, source)
                source.flush()
        try:
            file = parquet.ParquetFile(source, buffer_size=_BATCH_BYTES, pre_buffer=False)
            groups = groups or range(file.num_row_groups)
            first = 1 + sum(file.metadata.row_group(at).num_rows for at in range(groups.start))
            batches = _parquet_batches(file, groups, columns, stream.name)
            for rows in _numbered(batches, columns, stream.name, faults, first):
                yield rows._replace(header=()) if groups.start else rows
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{stream.name}: the Parquet file is truncated or damaged ({str(error).strip()}). "
                "Copy or write it again."
            ) from error


def row_group_sizes(
    stream: Stream, columns: Sequence[ColumnSpec], doc: str
) -> tuple[list[int], int | None]:
    """The bytes in each row group of a Parquet file; and the least that the cells of the text
    come to, if there is a column of documents."""
    file = parquet.ParquetFile(stream.inner)
    from_path = [k for k, _ in _partition_values(stream.name) if k not in file.schema_arrow.names]
    fields = _schema_fields(file.schema_arrow, from_path, columns, stream.name)
    position, inner = fields[columns[0].name]
    text = ".".join([[*file.schema_arrow.names, *from_path][position], *inner])
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    stored = sum(each.total_uncompressed_size for each in chunks if each.path_in_schema == text)
    least = stored - 8 * file.metadata.num_rows if doc in fields else None
    return [group.total_byte_size for group in groups], least


def _parquet_batches(
    file: parquet.ParquetFile, groups: range, columns: Sequence[ColumnSpec], name: str
) -> Iterator[_Batch]:
    stored = file.schema_arrow.names
    from_path = {k: from_strings([v])[0] for k, v in _partition_values(name) if k not in stored}
    header = [*stored, *from_path]
    fields = _schema_fields(file.schema_arrow, list(from_path), columns, name)
    names = {key: header[field.position] for key, field in fields.items()}
    metadata = file.metadata
    size = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
    wanted = [column for column in stored if column in names.values()]
    batch_rows = _batch_rows(metadata.num_rows, size)
    for batch in file.iter_batches(batch_rows, list(groups), wanted, use_threads=False):
        cells = {column: batch[column] for column in wanted}
        cells |= {key: pa.repeat(value, len(batch)) for key, value in from_path.items()}
        yield header, {key: fields[key].within_each(cells[column]) for key, column in names.items()}


def _partition_values(path: str) -> Iterator[tuple[str, str]]:
    """A data set partitioned by a column keeps it in folder names, such as `topic=sport`."""
    for folder in path.replace("\\", "/").split("/")[:-1]:
        key, equals, value = folder.partition("=")
        if equals:
            yield key, "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
