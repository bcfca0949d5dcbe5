"""Cutting delimited text into cells, one record at a time.

This defines the quoting rules; `delimited` hands Arrow the chunks on which it must agree. CSV is
always quoted, so a broken quote there is an error. TSV is written both with and without quoting,
so there a quote is a character of the text unless it encloses a cell as a CSV writer would.

Finding the header of a TSV or CSV file, and from it the delimiter.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import ColumnSpec, match_columns, positions_of
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords

_SPACES = re.compile(b" *")


class Dialect(NamedTuple):
    delimiter: bytes
    width: int
    allows_stray_quotes: bool
    # Whether the writer quotes cells. If not, the quotes of "Hello" are part of the text.
    quotes_cells: bool = True


class BrokenQuote(Exception):
    """Its arguments are the line and the cause. Iterating again goes on after the record's first
    line."""


class Records:
    """Yields (line number, cells). A record whose end lies beyond the text is left in `rest`.

    Cells past the header's width may come joined, so that no row makes a huge list.
    """

    def __init__(self, text: bytes, line: int, dialect: Dialect, is_last: bool) -> None:
        self.text, self.dialect, self.is_last = text, dialect, is_last
        self.line = line
        self.position = 0
        self.saw_stray_quote = False

    @property
    def rest(self) -> bytes:
        return self.text[self.position :]

    def __iter__(self) -> Iterator[tuple[int, list[bytes]]]:
        text = self.text
        while (start := self.position) < len(text):
            end = text.index(b"\n", start)
            line = self.line
            if text.find(b'"', start, end) < 0:
                cells = text[start:end].split(self.dialect.delimiter, self.dialect.width)
            elif record := self._record_with_quotes(start, end):
                cells, end = record
                self.line += text.count(b"\n", start, end)
            else:
                return
            self.line += 1
            self.position = end + 1
            yield line, cells

    def _record_with_quotes(self, start: int, line_end: int) -> tuple[list[bytes], int] | None:
        text, dialect = self.text, self.dialect
        cells = []
        while True:
            opening = self._skip_padding(start)
            end = -1
            if text.startswith(b'"', opening):
                closing = self._closing_quote(opening)
                is_in_reach = len(text) - opening <= limits.MAX_QUOTED_BYTES
                if closing < 0 and is_in_reach and not self.is_last:
                    return None
                end = self._quoted_cell_end(opening, closing, line_end)
            if end >= 0:
                cells.append(text[opening + 1 : closing].replace(b'""', b'"'))
                if end > line_end:
                    line_end = text.index(b"\n", end)
            else:
                end = text.find(dialect.delimiter, start, line_end)
                end = line_end if end < 0 else end
                cells.append(text[start:end])
                self.saw_stray_quote |= b'"' in cells[-1]
            if end == line_end:
                return cells, end
            start = end + 1
            if len(cells) > dialect.width:
                return [*cells, text[start:line_end]], line_end

    def _skip_padding(self, position: int) -> int:
        spaces = None if self.dialect.allows_stray_quotes else _SPACES.match(self.text, position)
        return spaces.end() if spaces else position

    def _closing_quote(self, opening: int) -> int:
        reach = opening + limits.MAX_QUOTED_BYTES
        closing = self.text.find(b'"', opening + 1, reach)
        while closing >= 0 and self.text.startswith(b'""', closing):
            closing = self.text.find(b'"', closing + 2, reach)
        return closing

    def _quoted_cell_end(self, opening: int, closing: int, line_end: int) -> int:
        """Where the cell ends, or -1 if its first quote is part of the text."""
        text, dialect = self.text, self.dialect
        end = self._skip_padding(closing + 1)
        is_enclosed = closing >= 0 and text.startswith((dialect.delimiter, b"\n"), end)
        if dialect.allows_stray_quotes:
            return end if is_enclosed and self._is_quoting(opening, closing, line_end) else -1
        if is_enclosed:
            return end
        line = self.line + text.count(b"\n", self.position, opening)
        self.position, self.line = text.index(b"\n", self.position) + 1, self.line + 1
        raise BrokenQuote(
            line,
            "a cell opens with a quote and does not end with one "
            f"(within the limit of {limits.MAX_QUOTED_BYTES >> 20} MiB). Enclose the cell in "
            'quotes and write each quote inside it twice ("").',
        )

    def _is_quoting(self, opening: int, closing: int, line_end: int) -> bool:
        text, (delimiter, width, _, quotes_cells) = self.text, self.dialect
        if closing < line_end:
            if quotes_cells or text.find(b'""', opening + 1, closing) >= 0:
                return True
            # Quotes around a delimiter are quoting only if the row is too long without them.
            holds_delimiter = text.find(delimiter, opening, closing) >= 0
            return holds_delimiter and not self._is_whole_row(opening, exactly=True)
        if width == 1:
            return quotes_cells
        # A quotation in the text may open in one row and close in a later one.
        return not (self._is_whole_row(opening) and self._is_whole_row(closing))

    def _is_whole_row(self, position: int, exactly: bool = False) -> bool:
        start, end = self.text.rfind(b"\n", 0, position) + 1, self.text.index(b"\n", position)
        cells = self.text.count(self.dialect.delimiter, start, end) + 1
        return cells == self.dialect.width if exactly else cells >= self.dialect.width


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
