"""Typed tables: Parquet files, Arrow tables, and pandas and Dask data frames."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.buffers import from_strings
from daskmaxent.corpus.columns import (
    Column,
    Rows,
    array_as_text,
    bad_value,
    match_columns,
    value_as_text,
)
from daskmaxent.corpus.streams import Stream
from daskmaxent.errors import InputError

_BATCH_BYTES = 1 << 20
_MAX_BATCH_ROWS = 16_384


def is_frame(source: object) -> bool:
    if hasattr(source, "iloc"):  # pandas or Dask; a series has no columns
        return hasattr(source, "columns")
    return hasattr(source, "__arrow_c_stream__") and not isinstance(source, pa.ChunkedArray)


def read_frame(frame: Any, columns: Sequence[Column], name: str) -> Iterator[Rows]:
    if hasattr(frame, "iloc"):
        positions = match_columns(list(map(str, frame.columns)), columns, name)
        return _numbered(_pandas_batches(frame, positions, name), name)
    if isinstance(frame, pa.RecordBatch):
        frame = pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        frame = frame.to_reader(_batch_rows(len(frame), frame.nbytes))
    reader = pa.RecordBatchReader.from_stream(frame)
    positions = match_columns(reader.schema.names, columns, name)
    return _numbered(({key: batch[at] for key, at in positions.items()} for batch in reader), name)


def _batch_rows(rows: int, size: int) -> int:
    return max(1, min(_MAX_BATCH_ROWS, _BATCH_BYTES * rows // max(size, 1)))


def _numbered(batches: Iterable[dict[str, pa.Array]], name: str) -> Iterator[Rows]:
    first = 1
    for batch in batches:
        cells = {key: array_as_text(batch[key], f"{name}, column {key!r}") for key in batch}
        count = len(next(iter(cells.values())))
        yield Rows(cells, np.arange(first, first + count), "row")
        first += count


def _pandas_batches(frame: Any, positions: dict[str, int], name: str) -> Iterator[dict]:
    labels = {key: frame.columns[at] for key, at in positions.items()}
    frame = frame[list(dict.fromkeys(labels.values()))]
    is_lazy = hasattr(frame, "npartitions")
    for part in (part.compute() for part in frame.to_delayed()) if is_lazy else [frame]:
        for start in range(0, len(part), _MAX_BATCH_ROWS):
            rows = part.iloc[start : start + _MAX_BATCH_ROWS]
            yield {
                key: _series_as_arrow(rows[label], f"{name}, column {key!r}")
                for key, label in labels.items()
            }


def _series_as_arrow(series: Any, place: str) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, ValueError, OverflowError):  # numbers among strings, perhaps
        values = zip(series.tolist(), series.isna().tolist(), strict=True)
    try:
        return from_strings(["" if missing else value_as_text(value) for value, missing in values])
    except ValueError as error:
        raise bad_value(place, error) from error


def read_parquet(stream: Stream, columns: Sequence[Column]) -> Iterator[Rows]:
    try:
        yield from _numbered(_parquet_batches(stream, columns), stream.name)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{stream.name}: the Parquet file is truncated or damaged ({str(error).strip()}). "
            "Copy or write it again."
        ) from error


def _parquet_batches(stream: Stream, columns: Sequence[Column]) -> Iterator[dict]:
    from pyarrow import parquet

    # The index of a Parquet file is at its end.
    can_seek = stream.compression is None and stream.inner.seekable()
    source = stream.inner if can_seek else pa.BufferReader(stream.read())
    file = parquet.ParquetFile(source, buffer_size=_BATCH_BYTES, pre_buffer=False)
    stored = file.schema_arrow.names
    from_path = {key: value for key, value in _partition_values(stream.name) if key not in stored}
    header = [*stored, *from_path]
    names = {key: header[at] for key, at in match_columns(header, columns, stream.name).items()}
    metadata = file.metadata
    size = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
    wanted = [name for name in stored if name in names.values()]
    batch_rows = _batch_rows(metadata.num_rows, size)
    for batch in file.iter_batches(batch_rows, columns=wanted, use_threads=False):
        yield {
            key: batch[name] if name in wanted else from_strings([from_path[name]] * len(batch))
            for key, name in names.items()
        }


def _partition_values(path: str) -> Iterator[tuple[str, str]]:
    """A data set partitioned by a column keeps it in folder names, such as `topic=sport`."""
    for folder in path.replace("\\", "/").split("/")[:-1]:
        key, equals, value = folder.partition("=")
        if equals:
            yield key, "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
