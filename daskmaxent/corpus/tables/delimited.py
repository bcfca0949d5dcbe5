"""Reading TSV and CSV. Arrow parses the plainly well-formed chunks, and `CsvParser` the others."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import ColumnSpec, TableRows, column_names, match_columns
from daskmaxent.corpus.tables.csv_dialect import (
    SAMPLE_BYTES,
    BrokenQuote,
    CsvDialect,
    CsvParser,
    choose_dialect,
    require_header,
)
from daskmaxent.errors import InputError
from daskmaxent.storage import decoding
from daskmaxent.storage.arrow import from_strings, take_strings, to_numpy
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.decoding import LineChunk
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.raw_columns import RawColumn
from daskmaxent.util.array_types import Longs

_QUOTE = ord('"')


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
    bad_records: BadRecords,
) -> Iterator[TableRows]:
    text_columns = [column for column in columns if not column.is_kept]
    header = require_header(sample, text_columns, name, bad_records)
    positions = match_columns(header.names, columns, f"{name}, line {header.line}")
    min_cells = max(positions[column.name] for column in text_columns if column.required) + 1
    dialect = choose_dialect(sample, header, is_csv=format_suffix(name) == ".csv")
    counts_blanks = columns[0].counts_blanks and dialect.width == 1
    unparsed = b""
    line = header.line + 1
    # None marks the end of the file, where a record that is still open must be settled.
    for new_text in chain([sample[header.end :]], (chunk.text for chunk in chunks), [None]):
        text = unparsed + (new_text or b"")
        if not text:
            continue
        has_blank_rows = counts_blanks and (text.startswith(b"\n") or b"\n\n" in text)
        suits_arrow = new_text and not has_blank_rows
        if suits_arrow and (parsed := _parse_with_arrow(text, line, dialect, positions)):
            rows, end = parsed
            line += decoding.count_lines(text[:end])
        else:
            parser = CsvParser(text, line, dialect, is_last=new_text is None)
            rows = _parse_in_python(parser, positions, min_cells, counts_blanks, name, bad_records)
            end = parser.position
            line = parser.line
        unparsed = text[end:]
        if len(unparsed) > decoding.MAX_LINE_BYTES:
            raise InputError(f"{name}, line {line}: {decoding.long_line_message()}")
        rows = _drop_repeated_headers(rows, [header.names[at] for at in positions.values()])
        kept = {key: RawColumn(rows.cells[key]) for key in column_names(columns, kept=True)}
        yield rows._replace(
            header=header.names, kept=kept, delimiter=header.delimiter, header_lines=header.line
        )


def _record_offsets(text: bytes, lines: Longs, dialect: CsvDialect) -> tuple[Longs, bool] | None:
    """Return those offsets of `lines` that lie between records, and whether any cell is quoted.

    Return None if the quoting is unclear.
    """
    if b'"' not in text:
        return lines, False
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    # Before the first byte comes data[-1], a line feed.
    cell_edges = [dialect.delimiter[0], ord("\n")]
    if dialect.allows_stray_quotes and not np.isin(data[quotes - 1], cell_edges).any():
        return lines, False
    is_well_formed = (
        dialect.quotes_cells
        and len(text) <= limits.MAX_QUOTED_BYTES
        and np.isin(data[quotes[::2] - 1], [*cell_edges, _QUOTE]).all()
        and np.isin(data[quotes[1::2] + 1], [*cell_edges, _QUOTE]).all()
    )
    is_outside_quotes = np.searchsorted(quotes, lines) % 2 == 0
    if not is_well_formed or (dialect.allows_stray_quotes and not is_outside_quotes.all()):
        return None
    return lines[is_outside_quotes], True


def _parse_with_arrow(
    text: bytes, first_line: int, dialect: CsvDialect, positions: dict[str, int]
) -> tuple[TableRows, int] | None:
    """Return the rows and the offset at which they end, or None if Arrow cannot be trusted."""
    lines = decoding.line_offsets(text)
    records = _record_offsets(text, lines, dialect)
    if records is None or len(records[0]) < 2:
        return None
    offsets, is_quoted = records
    end = int(offsets[-1])
    names = list(map(str, range(dialect.width)))
    types = dict.fromkeys(map(str, positions.values()), pa.large_string())
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[:end]),
            csv.ReadOptions(use_threads=False, block_size=end + 1, column_names=names),
            csv.ParseOptions(delimiter=dialect.delimiter.decode(), quote_char=is_quoted and '"'),
            csv.ConvertOptions(check_utf8=False, column_types=types, include_columns=list(types)),
        )
    except pa.ArrowInvalid:  # The rows are ragged.
        return None
    numbers = np.flatnonzero(np.diff(offsets) > 1)  # Arrow skips empty lines.
    ends = numbers + 1
    if is_quoted:  # A record may then span lines.
        numbers = np.searchsorted(lines, offsets[numbers])
        ends = np.searchsorted(lines, offsets[ends])
    if len(numbers) != len(table):
        return None
    cells = {key: pa.concat_arrays(table[str(at)].chunks) for key, at in positions.items()}
    return TableRows(cells, numbers + first_line, "line", ends=ends + first_line), end


def _parse_in_python(
    parser: CsvParser,
    positions: dict[str, int],
    min_cells: int,
    counts_blanks: bool,
    name: str,
    bad_records: BadRecords,
) -> TableRows:
    delimiter = parser.dialect.delimiter
    width = parser.dialect.width
    rows = []
    numbers = []
    ends = []
    for line, cells in _unbroken_records(parser, name, bad_records):
        if len(cells) != width:
            if _are_empty(cells, delimiter):
                continue
            if len(cells) < min_cells or not _are_empty(cells[width:], delimiter):
                count = len(cells) + b"".join(cells[width:]).count(delimiter)
                noun = "cells" if count > 1 else "cell"
                bad_records.reject(
                    Location(name, "line", line),
                    f"the row has {count} {noun} and the header has {width}. Give every row the "
                    "header's cells, and put quotes around a cell that holds a line break or "
                    f"{delimiter.decode()!r}.",
                )
                continue
            cells += [b""] * (width - len(cells))
        if width > 1 or cells[0] or counts_blanks:
            rows.append(cells)
            numbers.append(line)
            ends.append(parser.line)
    columns = {
        key: from_strings([cells[at].decode() for cells in rows]) for key, at in positions.items()
    }
    return TableRows(columns, np.array(numbers, np.int64), "line", ends=np.array(ends, np.int64))


def _unbroken_records(
    parser: CsvParser, name: str, bad_records: BadRecords
) -> Iterator[tuple[int, list[bytes]]]:
    while True:
        try:
            yield from parser
            return
        except BrokenQuote as error:
            line, cause = error.args
        bad_records.reject(Location(name, "line", line), cause)


def _are_empty(cells: list[bytes], delimiter: bytes) -> bool:
    return not b"".join(cells).replace(b'""', b"").replace(delimiter, b"").decode().strip()


def _drop_repeated_headers(rows: TableRows, names: list[str]) -> TableRows:
    """Concatenated tables repeat their header. One cell alone is no proof of it."""
    if len(names) < 2:
        return rows
    is_header = np.ones(len(rows.numbers), np.bool_)
    for values, name in zip(rows.cells.values(), from_strings(names), strict=True):
        is_header &= to_numpy(pc.equal(values, name))
        if not is_header.any():
            return rows
    body = np.flatnonzero(~is_header)
    cells = {key: take_strings(values, body) for key, values in rows.cells.items()}
    assert rows.ends is not None
    return TableRows(cells, rows.numbers[body], rows.unit, ends=rows.ends[body])
