"""The dialect of a TSV or CSV file: its quoting rules, and how its header and sample reveal it.

CSV is always quoted, so a broken quote there is an error. TSV is written both with and without
quoting, so there a quote is *stray*, a character of the text, unless it encloses a cell as a CSV
writer would. `CsvParser` defines these rules, and `delimited.py` hands Arrow only the chunks on
which the two must agree.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import ColumnSpec, find_column, match_columns
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords

SAMPLE_BYTES = 1 << 18
DELIMITERS = (b"\t", b",", b";", b"|")
_NO_DELIMITER = b"\x1f"  # In a table of one column, commas are text.
_MAX_TITLE_LINES = 30
_SPACES = re.compile(b" *")
_NEEDLESS_QUOTES = re.compile(rb'(?<![^\t\n])"[^"\t\n,;]+"[\t\n]')


class CsvHeader(NamedTuple):
    names: list[str]
    delimiter: bytes
    line: int
    end: int
    """The offset of the first row."""


class CsvDialect(NamedTuple):
    delimiter: bytes
    width: int
    """The number of cells in the header."""
    allows_stray_quotes: bool
    quotes_cells: bool = True
    """Whether the writer quotes cells. If not, the quotes of "Hello" are part of the text."""


class BrokenQuote(Exception):
    """Its arguments are the line and the cause."""


class CsvParser:
    """Iterating yields each record's line number and cells.

    It stops before a record that ends beyond the text, unless `is_last` says that no text follows.
    After a `BrokenQuote`, iterating again goes on from that record's second line. Cells past the
    header's width may come joined, so that no row makes a huge list.
    """

    def __init__(self, text: bytes, line: int, dialect: CsvDialect, is_last: bool) -> None:
        self.text = text
        self.dialect = dialect
        self.is_last = is_last
        self.line = line
        self.position = 0
        self.saw_stray_quote = False

    def __iter__(self) -> Iterator[tuple[int, list[bytes]]]:
        text = self.text
        while (start := self.position) < len(text):
            end = text.index(b"\n", start)
            line = self.line
            if text.find(b'"', start, end) < 0:
                cells = text[start:end].split(self.dialect.delimiter, self.dialect.width)
            elif record := self._parse_with_quotes(start, end):
                cells, end = record
                self.line += text.count(b"\n", start, end)
            else:
                return
            self.line += 1
            self.position = end + 1
            yield line, cells

    def _parse_with_quotes(self, start: int, line_end: int) -> tuple[list[bytes], int] | None:
        """Return a record's cells and its last line feed, or None if more text is needed."""
        text = self.text
        cells = []
        while True:
            opening = self._skip_padding(start)
            end = -1
            if text.startswith(b'"', opening):
                closing = self._closing_quote(opening)
                may_close_later = len(text) - opening <= limits.MAX_QUOTED_BYTES
                if closing < 0 and may_close_later and not self.is_last:
                    return None
                end = self._quoted_cell_end(opening, closing, line_end)
            if end >= 0:
                cells.append(text[opening + 1 : closing].replace(b'""', b'"'))
                if end > line_end:
                    line_end = text.index(b"\n", end)
            else:
                end = text.find(self.dialect.delimiter, start, line_end)
                end = line_end if end < 0 else end
                cells.append(text[start:end])
                self.saw_stray_quote |= b'"' in cells[-1]
            if end == line_end:
                return cells, end
            start = end + 1
            if len(cells) > self.dialect.width:
                return [*cells, text[start:line_end]], line_end

    def _skip_padding(self, position: int) -> int:
        spaces = None if self.dialect.allows_stray_quotes else _SPACES.match(self.text, position)
        return spaces.end() if spaces else position

    def _closing_quote(self, opening: int) -> int:
        limit = opening + limits.MAX_QUOTED_BYTES
        closing = self.text.find(b'"', opening + 1, limit)
        while closing >= 0 and self.text.startswith(b'""', closing):
            closing = self.text.find(b'"', closing + 2, limit)
        return closing

    def _quoted_cell_end(self, opening: int, closing: int, line_end: int) -> int:
        """Return where the cell ends, or -1 if its first quote is stray."""
        end = self._skip_padding(closing + 1)
        is_enclosed = closing >= 0 and self.text.startswith((self.dialect.delimiter, b"\n"), end)
        if self.dialect.allows_stray_quotes:
            return end if is_enclosed and self._is_quoting(opening, closing, line_end) else -1
        if is_enclosed:
            return end
        line = self.line + self.text.count(b"\n", self.position, opening)
        self.position = self.text.index(b"\n", self.position) + 1
        self.line += 1
        raise BrokenQuote(
            line,
            "a cell opens with a quote and does not end with one "
            f"(within the limit of {limits.MAX_QUOTED_BYTES >> 20} MiB). Enclose the cell in "
            'quotes and write each quote inside it twice ("").',
        )

    def _is_quoting(self, opening: int, closing: int, line_end: int) -> bool:
        """Return whether a writer put these quotes around a cell of TSV."""
        delimiter, width, _, quotes_cells = self.dialect
        if closing < line_end:
            if quotes_cells or self.text.find(b'""', opening + 1, closing) >= 0:
                return True
            # Quotes around a delimiter are quoting only if the row is too long without them.
            holds_delimiter = self.text.find(delimiter, opening, closing) >= 0
            return holds_delimiter and self._cells_on_line(opening) != width
        if width == 1:
            return quotes_cells
        # A quotation in the text may open in one whole row and close in a later one.
        return self._cells_on_line(opening) < width or self._cells_on_line(closing) < width

    def _cells_on_line(self, position: int) -> int:
        start = self.text.rfind(b"\n", 0, position) + 1
        end = self.text.index(b"\n", position)
        return self.text.count(self.dialect.delimiter, start, end) + 1


def split_cells(line: bytes, delimiter: bytes) -> list[str]:
    """Split one line, which ends in a line feed. If its quoting is broken, its quotes are text."""
    dialect = CsvDialect(delimiter, width=len(line), allows_stray_quotes=False)
    try:
        [(_, cells)] = CsvParser(line, 1, dialect, is_last=True)
    except BrokenQuote:
        cells = line[:-1].split(delimiter)
    return [cell.decode() for cell in cells]


def find_header(sample: bytes, columns: Sequence[ColumnSpec]) -> CsvHeader | None:
    """Find the line and the delimiter that name the most columns. Lines above it are a title."""
    lines = list(islice(_filled_lines(sample), _MAX_TITLE_LINES + 1))
    best = None
    max_named = 0
    for index, (line, end) in enumerate(lines):
        delimiters = [delimiter for delimiter in DELIMITERS if delimiter in line]
        for delimiter in delimiters or [_NO_DELIMITER]:
            names = split_cells(line, delimiter)
            named = count_named(columns, names)
            if named <= max_named:
                continue
            # In a table without a header, some cell may happen to say "text".
            widths_above = (_count_filled(title, delimiter) for title, _ in lines[:index])
            if named == 1 and max(widths_above, default=-1) >= _count_filled(line, delimiter):
                continue
            delimiter = delimiter if len(names) > 1 else _NO_DELIMITER
            best = CsvHeader(names, delimiter, sample.count(b"\n", 0, end), end)
            max_named = named
            if named == len(columns):
                return best
    return best


def require_header(
    sample: bytes, columns: Sequence[ColumnSpec], name: str, bad_records: BadRecords
) -> CsvHeader:
    header = find_header(sample, columns)
    if header is None:
        # The likeliest mistake is a column of another name, so the error lists the first line's.
        head = sample[:40].decode(errors="ignore").encode()
        first_line, _ = next(_filled_lines(sample), (head, 0))
        delimiter = max(DELIMITERS, key=first_line.count)
        match_columns(split_cells(first_line.replace(b"\n", b"") + b"\n", delimiter), columns, name)
        raise InputError(f"{name}: no header near the start. Put the column names on line 1.")
    titles = list(_filled_lines(sample[: header.end]))[:-1]
    if any(_count_filled(title, header.delimiter) >= len(header.names) for title, _ in titles):
        bad_records.warn(
            f"{name}: the header is on line {header.line}, and the lines above it were skipped. "
            "If they are rows, move the header to the top."
        )
    return header


def count_named(columns: Sequence[ColumnSpec], header: Sequence[str]) -> int:
    return sum(bool(find_column(column.name, header)) for column in columns)


def _filled_lines(sample: bytes) -> Iterator[tuple[bytes, int]]:
    """Yield each line that is not blank, with the offset at which it ends."""
    start = 0
    while (end := sample.find(b"\n", start, SAMPLE_BYTES)) >= 0:
        if sample[start:end].strip():
            yield sample[start : end + 1], end + 1
        start = end + 1


def _count_filled(line: bytes, delimiter: bytes) -> int:
    return sum(bool(cell.strip()) for cell in split_cells(line, delimiter))


def choose_dialect(sample: bytes, header: CsvHeader, is_csv: bool) -> CsvDialect:
    """Judge the quoting by a fixed length of the file, so that chunk sizes cannot matter."""
    is_tabbed = header.delimiter in (b"\t", _NO_DELIMITER)
    dialect = CsvDialect(header.delimiter, len(header.names), allows_stray_quotes=is_tabbed)
    header_line = sample[sample.rfind(b"\n", 0, header.end - 1) + 1 : header.end]
    if not is_tabbed or is_csv or b'"' in header_line:
        return dialect
    rows = sample[header.end : sample.rfind(b"\n", 0, SAMPLE_BYTES) + 1]
    is_whole = len(sample) <= SAMPLE_BYTES
    return dialect._replace(quotes_cells=_writer_quotes_cells(rows, dialect, is_whole))


def _writer_quotes_cells(rows: bytes, dialect: CsvDialect, is_whole: bool) -> bool:
    """A writer that quotes leaves no stray quote, and quotes all rows or only what needs it."""
    if b'"' not in rows:
        return b"," not in rows or dialect.width == 1  # Spreadsheets quote cells with a comma.
    if _NEEDLESS_QUOTES.search(rows) and not all(b'"' in row for row in rows.splitlines() if row):
        return False
    parser = CsvParser(rows, 1, dialect, is_last=is_whole)
    return not any(parser.saw_stray_quote for _ in parser)
