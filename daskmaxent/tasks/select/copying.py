"""Copying chosen records from their files: lines byte for byte, and Parquet with its types."""

import codecs
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import IO

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.tables.frames import open_parquet, parquet_batch_rows, partition_values
from daskmaxent.corpus.words import BYTE_ORDER_MARK
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_numpy
from daskmaxent.storage.decoding import CHUNK_BYTES, MAX_RETURNS_BEFORE_FEED, with_whole_line_ends
from daskmaxent.storage.inputs import InputFile
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.storage.table_output import write_row_groups
from daskmaxent.tasks.select.layout import FileLayout
from daskmaxent.tasks.select.ranking import RANKED, RankedRecords
from daskmaxent.util.array_types import Bools, Longs

_WRITABLE_COMPRESSIONS = ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4")


class _Chosen:
    """One file's chosen records, which are asked about in order."""

    def __init__(self, batches: Iterable[RankedRecords]) -> None:
        self._batches = iter(batches)
        self._records: RankedRecords | None = next(self._batches)

    @property
    def is_done(self) -> bool:
        return self._records is None

    def mask(self, first: int, count: int) -> Bools:
        """Mark the chosen among `count` lines or rows from number `first`. The next call may begin
        with this one's last, since a line can span two chunks."""
        changes = np.zeros(count + 1, np.int32)
        while self._records is not None:
            starts = self._records["first"] - first
            ends = starts + self._records["lines"]
            overlapping = slice(ends.searchsorted(1), starts.searchsorted(count))
            changes[np.maximum(starts[overlapping], 0)] += 1
            changes[np.minimum(ends[overlapping], count)] -= 1
            if ends[-1] >= count:
                self._records = self._records[ends.searchsorted(count) :]
                break
            self._records = next(self._batches, None)
        return changes[:-1].cumsum() > 0


def copy_records(
    inputs: Sequence[InputFile],
    layout: FileLayout,
    chosen: Iterable[RankedRecords],
    output: IO[bytes],
    on_read: Callable[[int], None],
) -> None:
    """All the files have the one layout. `on_read` is told how many of their bytes are done."""
    files = _open_each(inputs, chosen, on_read)
    if layout.schema is not None:
        tables = (table for file in files for table in _chosen_rows(*file, layout.schema))
        compression = layout.compression if layout.compression in _WRITABLE_COMPRESSIONS else "none"
        write_row_groups(output, layout.schema, tables, compression)
        return
    with open_stream(layout.file.readable_path, layout.file.path) as stream:
        mark = BYTE_ORDER_MARK.encode(layout.encoding, "ignore")
        output.write(mark if stream.head.startswith(mark) else b"")
        if header_lines := layout.format.header_lines:
            header = np.zeros(1, RANKED)
            header["first"] = 1
            header["lines"] = header_lines
            output.writelines(
                _chosen_lines(stream, _Chosen([header]), lambda: None, layout.encoding)
            )
    for file in files:
        for text in _chosen_lines(*file, layout.encoding):
            output.write(text)


def _open_each(
    inputs: Sequence[InputFile], chosen: Iterable[RankedRecords], on_read: Callable[[int], None]
) -> Iterator[tuple[Stream, _Chosen, Callable[[], None]]]:
    """Open each file that has chosen records. The function reports how far it has been read."""
    bytes_before = np.cumsum([0, *(file.size or 0 for file in inputs)]).tolist()
    batches = (
        batch
        for records in chosen
        for batch in np.split(records, 1 + np.flatnonzero(np.diff(records["file"])))
        if len(batch)
    )
    for number, own_batches in groupby(batches, lambda batch: int(batch["file"][0])):
        file = inputs[number]
        with open_stream(file.readable_path, file.path) as stream:

            def report(start: int = bytes_before[number], stream: Stream = stream) -> None:
                on_read(start + stream.position)

            yield stream, _Chosen(own_batches), report


def _chosen_rows(
    stream: Stream, chosen: _Chosen, report: Callable[[], None], schema: pa.Schema
) -> Iterator[pa.Table]:
    with open_parquet(stream) as file:
        constants = partition_values(file, stream.name).values()
        first_row = 1
        for batch in file.iter_batches(parquet_batch_rows(file), use_threads=False):
            rows = np.flatnonzero(chosen.mask(first_row, len(batch)))
            first_row += len(batch)
            if len(rows):
                columns = [_take(column, rows) for column in batch.columns]
                columns += [pa.repeat(value, len(rows)) for value in constants]
                yield pa.Table.from_arrays(columns, schema=schema)
            report()
            if chosen.is_done:
                return


def _take(column: pa.Array, rows: Longs) -> pa.Array:
    try:
        return column.take(from_numpy(rows))
    except pa.ArrowNotImplementedError:  # Arrow cannot do that for every type, such as views.
        return pa.concat_arrays([column.slice(row, 1) for row in rows.tolist()])


def _chosen_lines(
    stream: Stream, chosen: _Chosen, report: Callable[[], None], codec: str
) -> Iterator[bytes]:
    """Yield the lines with their own line ends. A last one that has none gets a line feed."""
    has_ascii_line_ends = "\r\n".encode(codec) == b"\r\n"
    line = 1
    is_line_open = False
    chunks = with_whole_line_ends(_read_chunks(stream, codec, has_ascii_line_ends))
    for chunk in filter(None, chunks):
        data = np.frombuffer(chunk, np.uint8)
        # The chunk's last piece begins a line that the next chunk ends. It may be empty.
        lengths = np.diff(_line_ends(chunk), prepend=0, append=len(data))
        is_chosen = chosen.mask(line, len(lengths))
        line += len(lengths) - 1
        is_line_open = bool(is_chosen[-1] and lengths[-1])
        text = data[is_chosen.repeat(lengths)].tobytes()
        yield text if has_ascii_line_ends else text.decode().encode(codec)
        report()
        if chosen.is_done:
            return
    if not is_line_open:
        raise InputError(f"{stream.name} became shorter while it was read. Run the command again.")
    yield "\n".encode(codec)


def _read_chunks(stream: Stream, codec: str, has_ascii_line_ends: bool) -> Iterator[bytes]:
    """Yield the file without its byte-order mark.

    Where line ends are not ASCII's bytes, as in UTF-16, the chunks are in UTF-8.
    """
    decoder = codecs.getincrementaldecoder(codec)("replace")
    mark = BYTE_ORDER_MARK.encode(codec, "ignore")
    if mark and stream.head.startswith(mark):
        stream.read(len(mark))
    while data := stream.read(CHUNK_BYTES):
        yield data if has_ascii_line_ends else decoder.decode(data).encode()


def _line_ends(chunk: bytes) -> Longs:
    """Return the offset after each line end, as `decoding.unify_line_ends` counts them."""
    data = np.frombuffer(chunk, np.uint8)
    is_end = data == ord("\n")
    if b"\r" in chunk:
        is_return = data == ord("\r")
        before_feeds = np.flatnonzero(is_end)
        is_end |= is_return
        for _ in range(MAX_RETURNS_BEFORE_FEED):
            before_feeds = before_feeds[before_feeds > 0] - 1
            before_feeds = before_feeds[is_return[before_feeds]]
            is_end[before_feeds] = False
    return np.flatnonzero(is_end) + 1
