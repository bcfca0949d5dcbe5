"""Reading count files, as SRILM writes them and as Google's Web 1T has them.

Each line has an n-gram, white space and a count; or the same as CSV. The result is text whose lines
are the n-grams, with the counts as their weights.
"""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import limits
from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.format_warnings import COUNT_COLUMNS
from daskmaxent.corpus.reader import CorpusReader
from daskmaxent.corpus.tables.column_spec import TableRows
from daskmaxent.corpus.tables.csv_dialect import split_cells
from daskmaxent.corpus.tables.values import bad_weight_message, parse_weights
from daskmaxent.corpus.words import ASCII_SPACE, white_space
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import (
    bytes_to_strings,
    strings_to_bytes,
    take_strings,
    to_numpy,
    with_newlines,
)
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import LineChunk, count_lines, line_offsets
from daskmaxent.storage.inputs import InputFile, format_suffix
from daskmaxent.util.array_types import Floats, Longs

_WEB1T_INDEX = re.compile(r"(^|[/\\])[0-9]+gms[/\\](total|[^/\\]*\.idx)$")
_WEB1T_SORTED_UNIGRAMS = re.compile(r"(^|[/\\])1gms[/\\]vocab_cs(\.\w+)?$")
_BY_YEAR = re.compile(rb"[^\t\n]+\t[0-9]{4}(\t[0-9]+){2,3}\n|[^\t\n]+\t[0-9]{4},[0-9]+,[0-9]+\s")
_FIRST_TWO_LINES = re.compile(rb"\s*(.*\n)?\s*(.*\n)?")
_BARE_TOTAL = re.compile(rb'["\s,;]*[0-9][0-9.,eE+]*["\s,;]*')
_COUNT_WITH_COMMAS = re.compile(rb" [0-9]+(,[0-9]+)+\s*$")
"""A count such as 1,000 after a space is refused rather than read as CSV."""
_COUNT_NAMES = {name.encode() for name in COUNT_COLUMNS}
_TOTAL_NAMES = {"total", "totals", "grand total", "sum"}
_SAMPLE_LINES = 100
_ONE_FIELD_MESSAGE = (
    "it should have an n-gram, white space and a count, and has one field. In CSV, the count must "
    "be the last cell."
)


def select_count_files(files: list[InputFile]) -> list[InputFile]:
    """Leave out what else Web 1T's folders hold.

    `vocab_cs` is the unigrams again, sorted by count, so it is read only if nothing is beside it.
    """
    with_counts = [file for file in files if not _WEB1T_INDEX.search(file.path)]
    preferred = [file for file in with_counts if not _WEB1T_SORTED_UNIGRAMS.search(file.path)]
    folders = {os.path.dirname(file.path) for file in preferred}
    alone = [file for file in with_counts if os.path.dirname(file.path) not in folders]
    one_per_folder = {os.path.dirname(file.path): file for file in alone}
    return [*one_per_folder.values(), *preferred] or files


class CountFileReader(CorpusReader):
    def is_table(self, sample: bytes, path: str, bad_records: BadRecords) -> bool:
        return _find_delimiter(sample, path) is not None

    def _read_text_table(
        self, sample: bytes, chunks: Iterator[LineChunk], name: str
    ) -> Iterator[TextBlock]:
        delimiter = cast(str, _find_delimiter(sample, name))
        _check_columns(sample, delimiter, name)
        whole_file = chain([LineChunk(sample, 1)], chunks)
        return self.read_plain((_csv_to_plain(chunk, delimiter) for chunk in whole_file), name)

    def read_table(
        self, table: Iterator[TableRows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        raise InputError(
            f"{name}: --counts reads lines of text, and this is a table. Write each n-gram and its "
            "count on a line; for sentences with counts, give --weight-column instead."
        )

    def read_plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        for chunk in chunks:
            if begins_file:
                if _BY_YEAR.match(chunk.text):
                    raise InputError(
                        f"{name} has counts by year, as Google Books' n-grams do. Keep each n-gram "
                        "and one count on a line; the counts of repeated n-grams are added."
                    )
                chunk = _drop_heading(chunk)
                begins_file = False
            self._next_line = chunk.first_line + count_lines(chunk.text)
            if piece := self._parse_chunk(chunk, name):
                yield piece

    def _parse_chunk(self, chunk: LineChunk, name: str) -> TextBlock | None:
        lines = pc.ascii_trim(bytes_to_strings(chunk.text, line_offsets(chunk.text)), ASCII_SPACE)
        fields = pc.ascii_split_whitespace(lines, max_splits=1, reverse=True)
        first_fields = to_numpy(fields.offsets)
        ngrams = take_strings(fields.values, first_fields[:-1])
        ngrams = pc.utf8_trim(ngrams, white_space(self.verbatim))
        count_texts = take_strings(fields.values, first_fields[1:] - 1)
        counts = parse_weights(count_texts)
        has_both = (np.diff(first_fields) == 2) & (to_numpy(pc.binary_length(ngrams)) > 0)
        is_blank = to_numpy(pc.binary_length(lines)) == 0

        causes = limits.find_bad_rows(chunk.text)
        for line in np.flatnonzero(~is_blank & (~has_both | np.isnan(counts))).tolist():
            cause = _ONE_FIELD_MESSAGE
            if has_both[line]:
                cause = bad_weight_message("count", count_texts[line].as_py())
            causes.setdefault(line, cause)
            if not self.bad_records.skips:
                break
        self._reject_lines(causes, chunk, name)
        is_good = has_both & (counts > 0)
        is_good[list(causes)] = False
        if not is_good.any():
            return None

        kept = self._drop_total(np.flatnonzero(is_good), ngrams, counts, name)
        text, offsets = strings_to_bytes(with_newlines(take_strings(ngrams, kept)))
        segments = np.zeros(len(kept), SEGMENT)
        segments["offset"] = offsets[:-1]
        segments["topic"] = -1
        return TextBlock(text, segments, weights=counts[kept])

    def _drop_total(self, lines: Longs, ngrams: pa.Array, counts: Floats, name: str) -> Longs:
        """Drop a first or last line such as `Total 1234`, if it outweighs all the others."""
        for end in (0, -1):
            word = ngrams[lines[end]].as_py()
            if word.lower().rstrip(":") in _TOTAL_NAMES and len(lines) > 2:
                others = np.delete(lines, end)
                if counts[lines[end]] >= counts[others].sum():
                    message = f"has a line {word!r}, which is left out as a total."
                    self.bad_records.warn_about(name, message)
                    lines = others
        return lines


def _find_delimiter(sample: bytes, path: str) -> str | None:
    """Return what precedes the counts if the file is CSV, which lines with tabs never are."""
    lines = [line for line in sample.split(b"\n", _SAMPLE_LINES)[:-1] if line.strip()]
    if any(b"\t" in line.strip() for line in lines):
        return None
    # Unless the file's name says CSV, ", 5" is the count of a comma.
    space = r"\s*" if format_suffix(path) == ".csv" else ""
    for delimiter in ",;":
        ending = re.compile(rf'{delimiter}{space}"?[0-9][0-9.eE+-]*"?[{delimiter}\s]*$'.encode())
        rows = sum(not _COUNT_WITH_COMMAS.search(line) for line in lines if ending.search(line))
        if 2 * rows >= len(lines) > 0:
            return delimiter
    return None


def _check_columns(sample: bytes, delimiter: str, name: str) -> None:
    """All cells but the last are read as words, so a header must name no other column."""
    header = split_cells(sample.lstrip().partition(b"\n")[0] + b"\n", delimiter.encode())
    is_header = header[-1].strip().lower().encode() in _COUNT_NAMES
    if is_header and len({re.sub("[0-9]", "", column) for column in header[:-1]}) > 1:
        raise InputError(
            f"{name}: the columns are {', '.join(map(repr, header))}, and --counts reads only the "
            "words and then the count. Remove the other columns."
        )


def _csv_to_plain(chunk: LineChunk, delimiter: str) -> LineChunk:
    """Unquote the cells, and put a space after each."""
    lines = bytes_to_strings(chunk.text, line_offsets(chunk.text))
    cell = rf' *(?:"((?:[^"\n]|"")*)" *|([^{delimiter}\n]*))[{delimiter}\n]'
    spaced = pc.replace_substring_regex(lines, cell, r"\1\2 ")
    unescaped = pc.replace_substring(spaced, '""', '"')
    return LineChunk(strings_to_bytes(with_newlines(unescaped))[0], chunk.first_line)


def _drop_heading(chunk: LineChunk) -> LineChunk:
    """A file may start with the total of its counts, with its columns' names, or with both."""
    first_lines = cast(re.Match[bytes], _FIRST_TWO_LINES.match(chunk.text))
    end = 0
    for group, line in enumerate(first_lines.groups(b""), 1):
        fields = line.lower().split()
        is_header = bool(fields) and fields[-1] in _COUNT_NAMES
        if not (is_header or _BARE_TOTAL.fullmatch(line)):
            break
        end = first_lines.end(group)
    return LineChunk(chunk.text[end:], chunk.first_line + count_lines(chunk.text[:end]))
