"""Telling a file's format, and handing it to that format's reader."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from daskmaxent.corpus.format_warnings import LOOKS_LIKE_A_TABLE
from daskmaxent.corpus.tables.column_spec import ColumnSpec, Rows, match_fields, positions_of
from daskmaxent.corpus.tables.csv_dialect import find_header
from daskmaxent.corpus.tables.delimited import read_delimited, take_sample
from daskmaxent.corpus.tables.frames import read_parquet
from daskmaxent.corpus.tables.json_lines import first_object, read_json_lines
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import LineChunk, read_lines
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.streams import Stream

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_TABLE_SUFFIXES = (".tsv", ".tab", ".csv", *_JSON_SUFFIXES)
_NOT_CORPORA = (
    (re.compile(rb"(.*\n){0,20}?\s*\\data\\\s+ngram +1 *="), "an ARPA model", "Name a text file."),
    (
        re.compile(rb"\s*<(!doctype html|html[ >]|\?xml )", re.IGNORECASE),
        "an HTML or XML file",
        "Extract its text first; if it came from a download, check that it is not an error page.",
    ),
)


def read_rows(
    stream: Stream, columns: Sequence[ColumnSpec], encoding: str | None
) -> Iterator[Rows]:
    """A file that must be a table, whatever its name. Its cells are as written."""
    if is_parquet(stream):
        return read_parquet(stream, columns, BadRecords())
    chunks = read_lines(stream, encoding, verbatim=True)
    return text_table(take_sample(chunks), chunks, columns, stream.name, BadRecords())


def is_table(
    sample: bytes, columns: Sequence[ColumnSpec], name: str, faults: BadRecords, is_expected: bool
) -> bool:
    """The name decides. Where a table is expected, a header makes one of a file of any name."""
    for pattern, kind, fix in _NOT_CORPORA:
        if pattern.match(sample[:4096]):
            raise InputError(f"{name}: this is {kind}, not a corpus. {fix}")
    if format_suffix(name) in _TABLE_SUFFIXES:
        return True
    has_header = _has_header(sample, columns)
    if has_header and is_expected:
        return True
    if has_header or first_object(sample):
        faults.warn_about(name, LOOKS_LIKE_A_TABLE)
    elif named := [column for column in columns if column.required and column.name != "text"]:
        faults.warn_about(name, f"is read as plain text, so it has no column {named[0].name!r}.")
    return False


def is_parquet(stream: Stream) -> bool:
    if stream.is_parquet or format_suffix(stream.name) != ".parquet":
        return stream.is_parquet
    raise InputError(
        f"{stream.name}: this is not a Parquet file, or it is damaged. Copy it again, or give it "
        "the suffix of its format."
    )


def text_table(
    sample: bytes,
    chunks: Iterator[LineChunk],
    columns: Sequence[ColumnSpec],
    name: str,
    faults: BadRecords,
) -> Iterator[Rows]:
    suffix = format_suffix(name)
    if not sample.strip() and not any(chunk.text.strip() for chunk in chunks):
        return iter(())
    if not sample.strip():
        raise InputError(f"{name}: the table starts with many blank lines. Remove them.")
    if suffix in _JSON_SUFFIXES or first_object(sample):
        return read_json_lines(chain([LineChunk(sample, 1)], chunks), columns, name, faults)
    return read_delimited(sample, chunks, columns, name, faults)


def _has_header(sample: bytes, columns: Sequence[ColumnSpec]) -> bool:
    if record := first_object(sample):
        return bool(match_fields(list(record), [columns[0]._replace(required=False)], "line 1"))
    # A cheap test first, since a corpus may be a million small files.
    first_word = re.split(r"[\W_]", columns[0].name)[0].lower()
    starts_cell = rb'[\n\t,;|][ "]*' + first_word.encode(errors="replace")
    if first_word.isascii() and not re.search(starts_cell, b"\n" + sample[:4096].lower()):
        return False
    header = find_header(sample, columns)
    if header is None or not positions_of(columns[0], header.names):
        return False
    if sum(bool(positions_of(column, header.names)) for column in columns) > 1:
        return True
    # Prose can hold ", text," too, but not with the same number of cells on the next line.
    next_row = sample[header.end : sample.find(b"\n", header.end)]
    is_regular = next_row.count(header.delimiter) + 1 >= len(header.names)
    is_named = len(header.names) > 1 or columns[0].name != "text"
    return header.line == 1 and is_regular and is_named
