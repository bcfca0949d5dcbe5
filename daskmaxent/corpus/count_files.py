"""Count files, as SRILM writes them and as Google's Web 1T has them: on each line an n-gram, white
space and a count; or the same as CSV. They are read as text whose lines are the n-grams, with the
counts as weights."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.format_warnings import COUNT_COLUMNS
from daskmaxent.corpus.reader import Reader
from daskmaxent.corpus.tables.column_spec import Rows
from daskmaxent.corpus.tables.csv_dialect import cells_of
from daskmaxent.corpus.tables.values import WeightSource, bad_weight, weights_in
from daskmaxent.corpus.words import ASCII_SPACE, white_space
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.storage.arrow import (
    bytes_to_strings,
    from_numpy,
    strings_to_bytes,
    to_numpy,
    with_newlines,
)
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.decoding import LineChunk, count_lines, line_offsets
from daskmaxent.storage.inputs import InputFile, format_suffix
from daskmaxent.util.array_types import Floats, Longs

_GOOGLES_INDEXES = re.compile(r"(^|[/\\])[0-9]+gms[/\\](total|[^/\\]*\.idx)$")
_GOOGLES_BY_COUNT = re.compile(r"(^|[/\\])1gms[/\\]vocab_cs(\.\w+)?$")
_FIRST_LINES = re.compile(rb"\s*(.*\n)?\s*(.*\n)?")
_TOTAL = re.compile(rb'["\s,;]*[0-9][0-9.,eE+]*["\s,;]*')
_GROUPED = re.compile(rb" [0-9]+(,[0-9]+)+\s*$")
"""A count such as 1,000 after a space, which is refused rather than read as CSV."""
_COUNT_NAMES = {name.encode() for name in COUNT_COLUMNS}
_SAMPLED_LINES = 100
_TOTAL_NAMES = {"total", "totals", "grand total", "sum"}
_ONE_FIELD = (
    "it should have an n-gram, white space and a count, and has one field. In CSV, the count must "
    "be the last cell."
)
_BY_YEAR = re.compile(rb"[^\t\n]+\t[0-9]{4}(\t[0-9]+){2,3}\n|[^\t\n]+\t[0-9]{4},[0-9]+,[0-9]+\s")


def files_of_counts(found: list[InputFile]) -> list[InputFile]:
    """Without what else Google's folders have. `vocab_cs` is the unigrams again, by count, so it
    is read only if nothing is beside it."""
    counted = [file for file in found if not _GOOGLES_INDEXES.search(file.path)]
    first_choice = [file for file in counted if not _GOOGLES_BY_COUNT.search(file.path)]
    folders = {os.path.dirname(file.path) for file in first_choice}
    alone = [file for file in counted if os.path.dirname(file.path) not in folders]
    one_a_folder = {os.path.dirname(file.path): file for file in alone}
    return [*one_a_folder.values(), *first_choice] or found


def _delimiter_of(sample: bytes, path: str) -> str | None:
    """Of a CSV file, in which it precedes the counts. Lines that have tabs are never CSV."""
    lines = [line for line in sample.split(b"\n", _SAMPLED_LINES)[:-1] if line.strip()]
    if any(b"\t" in line.strip() for line in lines):
        return None
    # Without the name's word for it, ", 5" is the count of a comma.
    space = r"\s*" if format_suffix(path) == ".csv" else ""
    for delimiter in ",;":
        ending = re.compile(rf'{delimiter}{space}"?[0-9][0-9.eE+-]*"?[{delimiter}\s]*$'.encode())
        rows = [line for line in lines if ending.search(line) and not _GROUPED.search(line)]
        if 2 * len(rows) >= len(lines) > 0:
            return delimiter
    return None


def _with_spaces(chunk: LineChunk, delimiter: str) -> LineChunk:
    """Lines of CSV, with their cells unquoted and a space after each."""
    lines = bytes_to_strings(chunk.text, line_offsets(chunk.text))
    cell = rf' *(?:"((?:[^"\n]|"")*)" *|([^{delimiter}\n]*))[{delimiter}\n]'
    spaced = pc.replace_substring_regex(lines, cell, r"\1\2 ")
    unescaped = pc.replace_substring(spaced, '""', '"')
    return LineChunk(strings_to_bytes(with_newlines(unescaped))[0], chunk.first_line)


def _check_columns(sample: bytes, delimiter: str, name: str) -> None:
    """All cells but the last are read as words, so a header must name no other column."""
    names = cells_of(sample.lstrip().partition(b"\n")[0] + b"\n", delimiter.encode())
    is_header = names[-1].strip().lower().encode() in _COUNT_NAMES
    if is_header and len({re.sub("[0-9]", "", name) for name in names[:-1]}) > 1:
        raise InputError(
            f"{name}: the columns are {', '.join(map(repr, names))}, and --counts reads only the "
            "words and then the count. Remove the other columns."
        )


def _without_heading(chunk: LineChunk) -> LineChunk:
    """A file may start with the total of its counts, with its columns' names, or with both."""
    text = chunk.text
    first_lines = cast(re.Match[bytes], _FIRST_LINES.match(text))
    end = 0
    for number, line in enumerate(first_lines.groups(b""), 1):
        fields = line.lower().split()
        is_header = bool(fields) and fields[-1] in _COUNT_NAMES
        if not (is_header or _TOTAL.fullmatch(line)):
            break
        end = first_lines.end(number)
    return LineChunk(text[end:], chunk.first_line + count_lines(text[:end]))


class CountReader(Reader):
    def is_table(self, sample: bytes, path: str, faults: BadRecords) -> bool:
        return _delimiter_of(sample, path) is not None

    def text_table(
        self, sample: bytes, chunks: Iterator[LineChunk], name: str
    ) -> Iterator[TextBlock]:
        delimiter = cast(str, _delimiter_of(sample, name))
        _check_columns(sample, delimiter, name)
        whole_file = chain([LineChunk(sample, 1)], chunks)
        return self.plain((_with_spaces(chunk, delimiter) for chunk in whole_file), name)

    def table(
        self, rows: Iterator[Rows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        raise InputError(
            f"{name}: --counts reads lines of text, and this is a table. Write each n-gram and its "
            "count on a line; for sentences with counts, give --weight-column instead."
        )

    def plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        for chunk in chunks:
            if begins_file and _BY_YEAR.match(chunk.text):
                raise InputError(
                    f"{name} has counts by year, as Google Books' n-grams do. Keep each n-gram and "
                    "one count on a line; the counts of repeated n-grams are added."
                )
            if begins_file:
                chunk = _without_heading(chunk)
            begins_file, self._next_line = False, chunk.first_line + count_lines(chunk.text)
            if (piece := self._piece(chunk, name)) is not None:
                yield piece

    def _piece(self, chunk: LineChunk, name: str) -> TextBlock | None:
        lines = pc.ascii_trim(bytes_to_strings(chunk.text, line_offsets(chunk.text)), ASCII_SPACE)
        halves = pc.ascii_split_whitespace(lines, max_splits=1, reverse=True)
        cells, offsets = halves.values, to_numpy(halves.offsets)
        ngrams, written = (cells.take(from_numpy(at)) for at in (offsets[:-1], offsets[1:] - 1))
        ngrams, counts = pc.utf8_trim(ngrams, white_space(self.verbatim)), weights_in(written)
        is_whole = (np.diff(offsets) == 2) & (to_numpy(pc.binary_length(ngrams)) > 0)
        is_blank, faults = to_numpy(pc.binary_length(lines)) == 0, self._bad_lines(chunk)
        for line in np.flatnonzero(~is_blank & (~is_whole | np.isnan(counts))).tolist():
            cause = bad_weight("count", written[line].as_py()) if is_whole[line] else _ONE_FIELD
            faults.setdefault(line, cause)
            if not self.bad_records.skips:
                break
        for line, cause in sorted(faults.items()):
            self.bad_records.reject(Location(name, "line", chunk.first_line + line), cause)
            is_whole[line] = False
        if not len(kept := np.flatnonzero(is_whole & (counts > 0))):
            return None
        kept = self._without_total(kept, ngrams, counts, name)
        text, starts = strings_to_bytes(with_newlines(ngrams.take(from_numpy(kept))))
        segments = np.zeros(len(kept), SEGMENT)
        segments["offset"], segments["topic"] = starts[:-1], -1
        return TextBlock(text, segments, weights=counts[kept])

    def _without_total(self, lines: Longs, ngrams: pa.Array, counts: Floats, name: str) -> Longs:
        """A first or last line such as `Total 1234`, if it outweighs all the others."""
        for end in (0, -1):
            word = ngrams[lines[end]].as_py()
            if word.lower().rstrip(":") in _TOTAL_NAMES and len(lines) > 2:
                others = np.delete(lines, end)
                if counts[lines[end]] >= counts[others].sum():
                    self.bad_records.warn_about(
                        name, f"has a line {word!r}, which is left out as a total."
                    )
                    lines = others
        return lines


def new_reader(
    options: ReadOptions, verbatim: bool, documents: bool, topics: bool, weighing: WeightSource
) -> Reader:
    kind = CountReader if weighing.are_counts else Reader
    return kind(options, verbatim, documents, topics, weighing.column)
