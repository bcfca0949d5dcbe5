"""Telling a file's format, and handing it to that format's parser."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from daskmaxent.corpus.format_warnings import LOOKS_LIKE_A_TABLE
from daskmaxent.corpus.tables.column_spec import ColumnSpec, TableRows, find_column, match_fields
from daskmaxent.corpus.tables.csv_dialect import DELIMITERS, count_named, find_header
from daskmaxent.corpus.tables.delimited import read_delimited, take_sample
from daskmaxent.corpus.tables.frames import read_parquet
from daskmaxent.corpus.tables.json_lines import first_object, read_json_lines
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import LineChunk, read_lines
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.streams import Stream

DELIMITED_SUFFIXES = (".tsv", ".tab", ".csv")
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_HEAD_BYTES = 4096
_CELL_START = b'[\n%b][ "]*' % b"".join(DELIMITERS)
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
) -> Iterator[TableRows]:
    """Read a file that must be a table, whatever its name. Its cells stay as they are written."""
    if is_parquet(stream):
        return read_parquet(stream, columns, BadRecords())
    chunks = read_lines(stream, encoding, verbatim=True)
    return parse_text_table(take_sample(chunks), chunks, columns, stream.name, BadRecords())


def is_parquet(stream: Stream) -> bool:
    if format_suffix(stream.name) == ".parquet" and not stream.is_parquet:
        raise InputError(
            f"{stream.name}: this is not a Parquet file, or it is damaged. Copy it again, or give "
            "it the suffix of its format."
        )
    return stream.is_parquet


def is_table(
    sample: bytes,
    columns: Sequence[ColumnSpec],
    name: str,
    bad_records: BadRecords,
    is_expected: bool,
) -> bool:
    """The name decides. Where a table is expected, a header makes one of a file of any name."""
    for pattern, file_type, advice in _NOT_CORPORA:
        if pattern.match(sample[:_HEAD_BYTES]):
            raise InputError(f"{name}: this is {file_type}, not a corpus. {advice}")
    if format_suffix(name) in DELIMITED_SUFFIXES + JSON_SUFFIXES:
        return True
    has_header = _has_header(sample, columns)
    if has_header and is_expected:
        return True
    if has_header or first_object(sample):
        bad_records.warn_about(name, LOOKS_LIKE_A_TABLE)
    elif named := [column.name for column in columns if column.required and column.name != "text"]:
        bad_records.warn_about(name, f"is read as plain text, so it has no column {named[0]!r}.")
    return False


def parse_text_table(
    sample: bytes,
    chunks: Iterator[LineChunk],
    columns: Sequence[ColumnSpec],
    name: str,
    bad_records: BadRecords,
) -> Iterator[TableRows]:
    """Parse TSV, CSV or JSON Lines. `chunks` are what follows the sample."""
    if not sample.strip():
        if any(chunk.text.strip() for chunk in chunks):
            raise InputError(f"{name}: the table starts with many blank lines. Remove them.")
        return iter(())
    if format_suffix(name) in JSON_SUFFIXES or first_object(sample):
        return read_json_lines(chain([LineChunk(sample, 1)], chunks), columns, name, bad_records)
    return read_delimited(sample, chunks, columns, name, bad_records)


def _has_header(sample: bytes, columns: Sequence[ColumnSpec]) -> bool:
    text = columns[0]
    if record := first_object(sample):
        return bool(match_fields(list(record), [text._replace(required=False)], "line 1"))
    # A cheap test comes first, since a corpus may be a million small files.
    first_word = re.split(r"[\W_]", text.name)[0].lower()
    head = b"\n" + sample[:_HEAD_BYTES].lower()
    if first_word.isascii() and not re.search(_CELL_START + first_word.encode(), head):
        return False
    header = find_header(sample, columns)
    if header is None or not find_column(text.name, header.names):
        return False
    if count_named(columns, header.names) > 1:
        return True
    # Prose can hold ", text," too, but not with the same number of cells on the next line.
    next_row = sample[header.end : sample.find(b"\n", header.end)]
    is_regular = next_row.count(header.delimiter) + 1 >= len(header.names)
    is_distinctive = len(header.names) > 1 or text.name != "text"
    return header.line == 1 and is_regular and is_distinctive
