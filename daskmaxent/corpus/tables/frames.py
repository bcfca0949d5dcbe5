"""Reading typed tables: Parquet files, Arrow tables, and pandas, Polars and Dask data frames."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from daskmaxent.corpus.tables.column_spec import (
    ColumnSpec,
    FieldPath,
    TableRows,
    column_names,
    match_fields,
    missing_column_error,
)
from daskmaxent.corpus.tables.values import array_as_text, records_as_text
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.raw_columns import RawColumn
from daskmaxent.storage.scratch import explain_full_disk
from daskmaxent.storage.streams import Stream

_BATCH_BYTES = 1 << 20
_MAX_BATCH_ROWS = 16_384

_TypedBatch = tuple[Sequence[str], dict[str, pa.Array | list[Any]]]
"""The table's header, and the values of the wanted columns in their own types."""


def is_frame(source: object) -> bool:
    if hasattr(source, "iloc"):  # It is from pandas or Dask, whose series have no columns.
        return hasattr(source, "columns")
    if hasattr(source, "collect_schema"):  # It is from Polars, and may be lazy.
        return True
    is_column = isinstance(source, pa.ChunkedArray) or hasattr(source, "dtype")
    return hasattr(source, "__arrow_c_stream__") and not is_column


def read_frame(
    frame: Any, columns: Sequence[ColumnSpec], name: str, bad_records: BadRecords
) -> Iterator[TableRows]:
    if hasattr(frame, "iloc"):
        fields = match_fields(list(map(str, frame.columns)), columns, name)
        return _convert_batches(_pandas_batches(frame, fields), columns, name, bad_records)
    if hasattr(frame, "collect"):
        frame = frame.collect()
    if isinstance(frame, pa.RecordBatch):
        frame = pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        frame = frame.to_reader(_rows_per_batch(len(frame), frame.nbytes))
    reader = pa.RecordBatchReader.from_stream(frame)
    header = reader.schema.names
    fields = _match_schema(reader.schema, header, columns, name)
    batches = (
        (header, {key: field.values_in(batch[field.position]) for key, field in fields.items()})
        for batch in reader
    )
    return _convert_batches(batches, columns, name, bad_records)


def read_strings(
    strings: Iterator[Any], columns: Sequence[ColumnSpec], bad_records: BadRecords
) -> Iterator[TableRows]:
    """Read Python's strings as the one column of a table."""
    header = [columns[0].name]
    fields = match_fields(header, columns, "the text")

    def batches() -> Iterator[_TypedBatch]:
        while values := list(islice(strings, _MAX_BATCH_ROWS)):
            values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
            yield header, dict.fromkeys(fields, values)

    return _convert_batches(batches(), columns, "the text", bad_records)


def _match_schema(
    schema: pa.Schema, header: list[str], columns: Sequence[ColumnSpec], name: str
) -> dict[str, FieldPath]:
    """Match the columns with the header, and refuse a nested field that the schema lacks."""
    flat = pa.Table.from_batches([], schema)
    while any(map(pa.types.is_struct, flat.schema.types)):
        flat = flat.flatten()
    fields = match_fields(header, columns, name)
    for column in columns:
        field = fields.get(column.name)
        if field and field.path and field.dotted_name(header) not in flat.schema.names:
            raise missing_column_error(column, flat.schema.names, name)
    return fields


def _rows_per_batch(rows: int, table_bytes: int) -> int:
    return max(1, min(_MAX_BATCH_ROWS, _BATCH_BYTES * rows // max(table_bytes, 1)))


def _convert_batches(
    batches: Iterable[_TypedBatch],
    columns: Sequence[ColumnSpec],
    name: str,
    bad_records: BadRecords,
    first_row: int = 1,
) -> Iterator[TableRows]:
    """Number the rows, and turn their values into text."""
    text_names = column_names(columns, kept=False)
    kept_names = column_names(columns, kept=True)
    for header, batch in batches:
        cells = {
            key: _as_text(values, f"{name}, column {key!r}")
            for key, values in batch.items()
            if key in text_names
        }
        row_count = len(cells[text_names[0]])
        numbers = np.arange(first_row, first_row + row_count)
        if any(isinstance(values, list) for values in cells.values()):
            lists = (v if isinstance(v, list) else v.to_pylist() for v in cells.values())
            records = (
                (Location(name, "row", number), dict(zip(cells, row, strict=True)))
                for number, *row in zip(numbers.tolist(), *lists, strict=True)
            )
            cells, numbers = records_as_text(records, list(cells), bad_records)
        kept = {key: RawColumn.of(batch[key]).take(numbers - first_row) for key in kept_names}
        yield TableRows(cells, numbers, "row", header, kept)
        first_row += row_count


def _as_text(values: pa.Array | list[Any], location: str) -> pa.Array | list[Any]:
    """Return a list if the values must be converted one by one."""
    if isinstance(values, list):
        return values
    try:
        return array_as_text(values, location)
    except InputError:
        with suppress(pa.ArrowException):  # They may be bytes, of which only some are not UTF-8.
            return values.cast(pa.large_binary()).to_pylist()
        raise


def _pandas_batches(frame: Any, fields: dict[str, FieldPath]) -> Iterator[_TypedBatch]:
    header = list(map(str, frame.columns))
    labels = {key: frame.columns[field.position] for key, field in fields.items()}
    frame = frame[list(dict.fromkeys(labels.values()))]
    is_lazy = hasattr(frame, "npartitions")
    partitions = (delayed.compute() for delayed in frame.to_delayed()) if is_lazy else [frame]
    for partition in partitions:
        for start in range(0, len(partition), _MAX_BATCH_ROWS):
            rows = partition.iloc[start : start + _MAX_BATCH_ROWS]
            yield header, {key: _series_values(rows[labels[key]], fields[key]) for key in fields}


def _series_values(series: Any, field: FieldPath) -> pa.Array | list[Any]:
    """Return a list if Arrow cannot hold the series, as when it has numbers among strings."""
    with suppress(pa.ArrowException, ValueError, OverflowError):
        return field.values_in(pa.array(series, from_pandas=True))
    values: list[Any] = [None] * len(series)
    for row, (cell, is_missing) in enumerate(zip(series, series.isna().tolist(), strict=True)):
        with suppress(KeyError):
            values[row] = None if is_missing else field.value_in(cell)
    return values


def read_parquet(
    stream: Stream,
    columns: Sequence[ColumnSpec],
    bad_records: BadRecords,
    row_groups: range | None = None,
) -> Iterator[TableRows]:
    with open_parquet(stream) as file:
        groups = row_groups or range(file.num_row_groups)
        first_row = 1 + sum(group.num_rows for group in _row_groups(file)[: groups.start])
        batches = _parquet_batches(file, groups, columns, stream.name)
        for rows in _convert_batches(batches, columns, stream.name, bad_records, first_row):
            # Only the reader of the file's start may warn about its header.
            yield rows._replace(header=()) if groups.start else rows


@contextmanager
def open_parquet(stream: Stream) -> Iterator[parquet.ParquetFile]:
    with ExitStack() as stack:
        source = stream.inner
        if stream.compression is not None or not source.seekable():  # Its index is at its end.
            with explain_full_disk():
                source = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, source)
                source.flush()
        try:
            yield parquet.ParquetFile(source, buffer_size=_BATCH_BYTES, pre_buffer=False)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{stream.name}: the Parquet file is truncated or damaged ({str(error).strip()}). "
                "Copy or write it again."
            ) from error


def parquet_batch_rows(file: parquet.ParquetFile) -> int:
    table_bytes = sum(group.total_byte_size for group in _row_groups(file))
    return _rows_per_batch(file.metadata.num_rows, table_bytes)


def parquet_sizes(
    stream: Stream, columns: Sequence[ColumnSpec], doc_column: str
) -> tuple[list[int], int | None]:
    """Return each row group's bytes, and a lower bound on the text's if there are document ids."""
    file = parquet.ParquetFile(stream.inner)
    header = [*file.schema_arrow.names, *partition_values(file, stream.name)]
    fields = _match_schema(file.schema_arrow, header, columns, stream.name)
    groups = _row_groups(file)
    group_sizes = [group.total_byte_size for group in groups]
    if doc_column not in fields:
        return group_sizes, None
    text_name = fields[columns[0].name].dotted_name(header)
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    text_chunks = (chunk for chunk in chunks if chunk.path_in_schema == text_name)
    stored_bytes = sum(chunk.total_uncompressed_size for chunk in text_chunks)
    return group_sizes, stored_bytes - 8 * file.metadata.num_rows


def _parquet_batches(
    file: parquet.ParquetFile, groups: range, columns: Sequence[ColumnSpec], name: str
) -> Iterator[_TypedBatch]:
    stored_names = file.schema_arrow.names
    constants = partition_values(file, name)
    header = [*stored_names, *constants]
    fields = _match_schema(file.schema_arrow, header, columns, name)
    sources = {key: header[field.position] for key, field in fields.items()}
    wanted = [column for column in stored_names if column in sources.values()]
    batch_rows = parquet_batch_rows(file)
    for batch in file.iter_batches(batch_rows, list(groups), wanted, use_threads=False):
        cells = {column: batch[column] for column in wanted}
        cells |= {column: pa.repeat(value, len(batch)) for column, value in constants.items()}
        yield header, {key: fields[key].values_in(cells[column]) for key, column in sources.items()}


def _row_groups(file: parquet.ParquetFile) -> list[parquet.RowGroupMetaData]:
    return list(map(file.metadata.row_group, range(file.num_row_groups)))


def partition_values(file: parquet.ParquetFile, path: str) -> dict[str, pa.Scalar]:
    """A data set partitioned by a column keeps it in folder names, such as `topic=sport`."""
    values = {}
    for folder in path.replace("\\", "/").split("/")[:-1]:
        column, equals, value = folder.partition("=")
        if equals and column not in file.schema_arrow.names:
            text = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            values[column] = from_strings([text])[0]
    return values
