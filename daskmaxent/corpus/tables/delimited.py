"""TSV and CSV. Arrow parses each chunk that is plainly well formed, and `quoting` the others."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import ColumnSpec, Rows, match_columns, names_of
from daskmaxent.corpus.tables.csv_dialect import (
    SAMPLE_BYTES,
    BrokenQuote,
    Dialect,
    Records,
    choose_dialect,
    require_header,
)
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_numpy, from_strings, to_numpy
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.decoding import MAX_LINE_BYTES, LineChunk, count_lines, long_line_message
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.raw_columns import RawColumn
from daskmaxent.util.array_types import Longs

_QUOTE, _LINE_FEED = b'"\n'


def take_sample(chunks: Iterator[LineChunk]) -> bytes:
    """Consume enough of a file's start to tell its format."""
    sample = bytearray()
    for chunk in chunks:
        sample += chunk.text
        if len(sample) > SAMPLE_BYTES:
            break
    return bytes(sample)


def read_delimited(
    sample: bytes,
    chunks: Iterator[LineChunk],
    columns: Sequence[ColumnSpec],
    name: str,
    faults: BadRecords,
) -> Iterator[Rows]:
    read = [column for column in columns if not column.is_kept]
    header = require_header(sample, read, name, faults)
    positions = match_columns(header.names, columns, f"{name}, line {header.line}")
    needed = max(positions[column.name] for column in read if column.required) + 1
    dialect = choose_dialect(sample, header, is_csv=format_suffix(name) == ".csv")
    rest, line = b"", header.line + 1
    blanks = columns[0].counts_blanks and dialect.width == 1
    for more in chain([sample[header.end :]], (chunk.text for chunk in chunks), [None]):
        text = rest + (more or b"")
        if not text:
            continue
        has_blanks = blanks and (text.startswith(b"\n") or b"\n\n" in text)
        parsed = (
            _parse_with_arrow(text, line, dialect, positions) if more and not has_blanks else None
        )
        if parsed:
            rows, end = parsed
            rest, line = text[end:], line + count_lines(text[:end])
        else:
            records = Records(text, line, dialect, is_last=more is None)
            rows = _parse_records(records, positions, needed, blanks, name, faults)
            rest, line = records.rest, records.line
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(f"{name}, line {line}: {long_line_message()}")
        rows = _without_repeated_header(rows, [header.names[at] for at in positions.values()])
        kept = {each: RawColumn(rows.cells[each]) for each in names_of(columns, kept=True)}
        yield rows._replace(header=header.names, kept=kept)


def _record_ends(text: bytes, dialect: Dialect) -> tuple[Longs, bool] | None:
    """The line feeds that end records and whether any cell is quoted; None if that is unclear."""
    data = np.frombuffer(text, np.uint8)
    line_ends = np.flatnonzero(data == _LINE_FEED)
    if b'"' not in text:
        return line_ends, False
    quotes = np.flatnonzero(data == _QUOTE)
    # Before the first byte comes data[-1], a line feed.
    edges = [dialect.delimiter[0], _LINE_FEED]
    if dialect.allows_stray_quotes and not np.isin(data[quotes - 1], edges).any():
        return line_ends, False
    is_well_formed = (
        dialect.quotes_cells
        and len(text) <= limits.MAX_QUOTED_BYTES
        and np.isin(data[quotes[::2] - 1], [*edges, _QUOTE]).all()
        and np.isin(data[quotes[1::2] + 1], [*edges, _QUOTE]).all()
    )
    is_outside = np.searchsorted(quotes, line_ends) % 2 == 0
    if not is_well_formed or (dialect.allows_stray_quotes and not is_outside.all()):
        return None
    return line_ends[is_outside], True


def _parse_with_arrow(
    text: bytes, line: int, dialect: Dialect, positions: dict[str, int]
) -> tuple[Rows, int] | None:
    """The rows, and the offset at which they end."""
    found = _record_ends(text, dialect)
    if found is None or not len(found[0]):
        return None
    ends, is_quoted = found
    end, names = int(ends[-1]) + 1, list(map(str, range(dialect.width)))
    wanted = dict.fromkeys(map(str, positions.values()), pa.large_string())
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[:end]),
            csv.ReadOptions(use_threads=False, block_size=end + 1, column_names=names),
            csv.ParseOptions(delimiter=dialect.delimiter.decode(), quote_char=is_quoted and '"'),
            csv.ConvertOptions(check_utf8=False, column_types=wanted, include_columns=list(wanted)),
        )
    except pa.ArrowInvalid:  # ragged rows
        return None
    starts = np.append(0, ends[:-1] + 1)
    numbers = np.flatnonzero(ends > starts)  # Arrow skips empty lines
    if is_quoted:
        line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == _LINE_FEED)
        numbers = np.searchsorted(line_ends, starts[numbers])
    if len(numbers) != len(table):
        return None
    cells = {name: pa.concat_arrays(table[str(at)].chunks) for name, at in positions.items()}
    return Rows(cells, numbers + line, "line"), end


def _whole_records(
    records: Records, name: str, faults: BadRecords
) -> Iterator[tuple[int, list[bytes]]]:
    while True:
        try:
            yield from records
            return
        except BrokenQuote as error:
            line, cause = error.args
        faults.reject(Location(name, "line", line), cause)


def _parse_records(
    records: Records,
    positions: dict[str, int],
    needed: int,
    blanks: bool,
    name: str,
    faults: BadRecords,
) -> Rows:
    delimiter, width, *_ = records.dialect
    rows, numbers = [], []
    for line, cells in _whole_records(records, name, faults):
        if len(cells) != width:
            if _are_empty(cells, delimiter):
                continue
            if len(cells) < needed or not _are_empty(cells[width:], delimiter):
                count = len(cells) + b"".join(cells[width:]).count(delimiter)
                faults.reject(
                    Location(name, "line", line),
                    f"the row has {count} cell{'s' * (count > 1)} and the header has {width}. Give "
                    "every row the header's cells, and put quotes around a cell that holds a line "
                    f"break or {delimiter.decode()!r}.",
                )
                continue
            cells += [b""] * (width - len(cells))
        if width > 1 or cells[0] or blanks:
            rows.append(cells)
            numbers.append(line)
    columns = {
        key: from_strings([cells[at].decode() for cells in rows]) for key, at in positions.items()
    }
    return Rows(columns, np.array(numbers, np.int64), "line")


def _are_empty(cells: list[bytes], delimiter: bytes) -> bool:
    return not b"".join(cells).replace(b'""', b"").replace(delimiter, b"").decode().strip()


def _without_repeated_header(rows: Rows, names: list[str]) -> Rows:
    """Concatenated tables repeat their header. One cell alone is no proof of it."""
    if len(names) < 2:
        return rows
    is_header = np.ones(len(rows.numbers), np.bool_)
    for values, name in zip(rows.cells.values(), from_strings(names), strict=True):
        is_header &= to_numpy(pc.equal(values, name))
        if not is_header.any():
            return rows
    kept = np.flatnonzero(~is_header)
    cells = {name: values.take(from_numpy(kept)) for name, values in rows.cells.items()}
    return Rows(cells, rows.numbers[kept], rows.unit)
