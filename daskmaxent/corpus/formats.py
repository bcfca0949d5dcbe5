"""Telling a file's format, and handing it to that format's reader."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from daskmaxent.corpus.columns import Column, Rows, positions_of
from daskmaxent.corpus.decoding import Lines, read_lines
from daskmaxent.corpus.delimited import read_delimited, take_sample
from daskmaxent.corpus.frames import read_parquet
from daskmaxent.corpus.headers import find_header
from daskmaxent.corpus.json_lines import first_object, read_json_lines
from daskmaxent.corpus.locations import format_suffix
from daskmaxent.corpus.streams import Stream
from daskmaxent.errors import InputError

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


def read_rows(stream: Stream, columns: Sequence[Column], encoding: str | None) -> Iterator[Rows]:
    """A file that must be a table, whatever its name."""
    if _is_parquet(stream):
        return read_parquet(stream, columns)
    chunks = read_lines(stream, encoding)
    return _text_table(take_sample(chunks), chunks, columns, stream.name)


def read_corpus_file(
    stream: Stream,
    columns: Sequence[Column],
    encoding: str | None,
    warn: Callable[[str], None],
    *,
    expects_table: bool,
) -> tuple[Iterator[Rows], None] | tuple[None, Iterator[Lines]]:
    """A table's rows, or plain text's lines.

    The name decides. With `expects_table`, a header makes a table of a file of any name.
    """
    if _is_parquet(stream):
        return read_parquet(stream, columns), None
    name = stream.name
    chunks = read_lines(stream, encoding)
    sample = take_sample(chunks)
    head = sample[:4096]
    for pattern, kind, fix in _NOT_CORPORA:
        if pattern.match(head):
            raise InputError(f"{name}: this is {kind}, not a corpus. {fix}")
    if format_suffix(name) in _TABLE_SUFFIXES:
        return _text_table(sample, chunks, columns, name), None
    has_header = _has_header(sample, columns)
    if has_header and expects_table:
        return _text_table(sample, chunks, columns, name), None
    if has_header or _has_regular_tabs(head) or first_object(sample):
        warn(
            f"{name} looks like a table but is read as plain text, with every column as words. "
            "To read one column, give the file a header and a name that ends in .tsv, .csv or "
            ".jsonl."
        )
    elif named := [column for column in columns if column.required and column.name != "text"]:
        warn(f"{name} is read as plain text, so it has no column {named[0].name!r}.")
    return None, chain([Lines(sample, 1)] if sample else [], chunks)


def _is_parquet(stream: Stream) -> bool:
    if stream.is_parquet or format_suffix(stream.name) != ".parquet":
        return stream.is_parquet
    raise InputError(
        f"{stream.name}: this is not a Parquet file, or it is damaged. Copy it again, or give it "
        "the suffix of its format."
    )


def _text_table(
    sample: bytes, chunks: Iterator[Lines], columns: Sequence[Column], name: str
) -> Iterator[Rows]:
    suffix = format_suffix(name)
    if not sample.strip() and not any(chunk.text.strip() for chunk in chunks):
        return iter(())
    if not sample.strip():
        raise InputError(f"{name}: the table starts with many blank lines. Remove them.")
    if suffix in _JSON_SUFFIXES or first_object(sample):
        return read_json_lines(chain([Lines(sample, 1)], chunks), columns, name)
    return read_delimited(sample, chunks, columns, name, is_csv=suffix == ".csv")


def _has_header(sample: bytes, columns: Sequence[Column]) -> bool:
    if record := first_object(sample):
        return bool(positions_of(columns[0], list(record)))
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


def _has_regular_tabs(head: bytes) -> bool:
    if b"\t" not in head:
        return False
    counts = [line.strip().count(b"\t") for line in head.split(b"\n")[:-1] if line.strip()]
    return len(counts) > 2 and min(counts) == max(counts) > 0
