"""Finding the header of a TSV or CSV file, and from it the delimiter."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from daskmaxent.corpus.fields import ColumnSpec, match_columns, positions_of
from daskmaxent.corpus.quoting import BrokenQuote, Dialect, Records
from daskmaxent.errors import InputError
from daskmaxent.faults import BadRecords

SAMPLE_BYTES = 1 << 18
_MAX_TITLE_LINES = 30
_DELIMITERS = (b"\t", b",", b";", b"|")
_NO_DELIMITER = b"\x1f"  # in a table of one column, commas are text
_NEEDLESS_QUOTES = re.compile(rb'(?<![^\t\n])"[^"\t\n,;]+"[\t\n]')


class Header(NamedTuple):
    names: list[str]
    delimiter: bytes
    line: int
    end: int  # the offset of the first row


def _lines(sample: bytes) -> Iterator[tuple[bytes, int]]:
    """Each line that is not blank, and the offset of the next."""
    start = 0
    while (end := sample.find(b"\n", start, SAMPLE_BYTES)) >= 0:
        if sample[start:end].strip():
            yield sample[start : end + 1], end + 1
        start = end + 1


def cells_of(line: bytes, delimiter: bytes) -> list[str]:
    try:
        [(_, cells)] = Records(line, 1, Dialect(delimiter, len(line), False), is_last=True)
    except BrokenQuote:
        cells = line[:-1].split(delimiter)
    return [cell.decode() for cell in cells]


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def find_header(sample: bytes, columns: Sequence[ColumnSpec]) -> Header | None:
    """The line, among the first, that names the most columns. Lines above it are a title."""
    lines = list(islice(_lines(sample), _MAX_TITLE_LINES + 1))
    best, most = None, 0
    for index, (line, end) in enumerate(lines):
        for delimiter in [each for each in _DELIMITERS if each in line] or [_NO_DELIMITER]:
            names = cells_of(line, delimiter)
            count = sum(bool(positions_of(column, names)) for column in columns)
            if count <= most:
                continue
            # In a table without a header, some cell may happen to say "text".
            above = (_filled(cells_of(title, delimiter)) for title, _ in lines[:index])
            if count == 1 and any(filled >= _filled(names) for filled in above):
                continue
            delimiter = delimiter if len(names) > 1 else _NO_DELIMITER
            best, most = Header(names, delimiter, sample.count(b"\n", 0, end), end), count
            if most == len(columns):
                return best
    return best


def require_header(
    sample: bytes, columns: Sequence[ColumnSpec], name: str, faults: BadRecords
) -> Header:
    header = find_header(sample, columns)
    if header is None:
        first = next(_lines(sample), (sample[:40].decode(errors="ignore").encode() + b"\n", 0))[0]
        names = cells_of(first.replace(b"\n", b"") + b"\n", max(_DELIMITERS, key=first.count))
        match_columns(names, columns, name)
        raise InputError(f"{name}: no header near the start. Put the column names on line 1.")
    titles = list(_lines(sample[: header.end]))[:-1]
    if any(_filled(cells_of(line, header.delimiter)) >= len(header.names) for line, _ in titles):
        faults.warn(
            f"{name}: the header is on line {header.line}, and the lines above it were skipped. "
            "If they are rows, move the header to the top."
        )
    return header


def choose_dialect(sample: bytes, header: Header, is_csv: bool) -> Dialect:
    """The quoting rules, from a fixed length of the file so that chunk sizes cannot matter."""
    is_tabbed = header.delimiter in (b"\t", _NO_DELIMITER)
    dialect = Dialect(header.delimiter, len(header.names), allows_stray_quotes=is_tabbed)
    header_line = sample[sample.rfind(b"\n", 0, header.end - 1) + 1 : header.end]
    rows = sample[header.end : sample.rfind(b"\n", 0, SAMPLE_BYTES) + 1]
    if not is_tabbed or is_csv or b'"' in header_line:
        return dialect
    is_whole = len(sample) <= SAMPLE_BYTES
    return dialect._replace(quotes_cells=_writer_quotes_cells(rows, dialect, is_whole))


def _writer_quotes_cells(rows: bytes, dialect: Dialect, is_whole: bool) -> bool:
    """A writer that quotes leaves no stray quote, and quotes all rows or only what needs it."""
    if b'"' not in rows:
        return b"," not in rows or dialect.width == 1  # spreadsheets quote cells with a comma
    if _NEEDLESS_QUOTES.search(rows) and not all(b'"' in row for row in rows.splitlines() if row):
        return False
    records = Records(rows, 1, dialect, is_last=is_whole)
    return not any(records.saw_stray_quote for _ in records)
