"""N-best lists and their references, from tables, Kaldi or Moses. See docs/decoding.md."""

import os
import re
from itertools import repeat
from typing import Literal, NamedTuple

from daskmaxent.corpus.tables.column_spec import ColumnSpec
from daskmaxent.corpus.tables.detect_format import read_rows
from daskmaxent.errors import InputError, warn
from daskmaxent.storage import files
from daskmaxent.storage.decoding import (
    MAX_SMALL_FILE_BYTES,
    check_file_size,
    read_stream_text,
    read_text,
)
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.tasks.rescore import kaldi, moses
from daskmaxent.tasks.rescore.utterances import Utterance, identifier, keyed_lines, parse_number

_TABLE_SUFFIXES = (".tsv", ".tab", ".csv", ".jsonl", ".ndjson", ".json", ".parquet")
_THOUSANDS = re.compile(r"\W*[1-9][0-9]{0,2},[0-9]{3}\s*")


class Lists(NamedTuple):
    utterances: list[Utterance]
    """A document's utterances are consecutive, in spoken order."""
    family: Literal["table", "kaldi", "moses"]


class _Row(NamedTuple):
    place: str
    document: str
    name: str
    text: str
    acoustic: str = ""


def read_lists(path: str, documents: str | None = None, encoding: str | None = None) -> Lists:
    path = os.path.expanduser(files.without_file_scheme(path))
    is_store = files.is_url(path) and not files.is_web(path)
    if os.path.isdir(path) or (is_store and files.list_folder(path) and not files.is_file(path)):
        lists = Lists(kaldi.read_archives(path, encoding), "kaldi")
    elif os.path.basename(path) == kaldi.WORDS[0]:
        raise InputError(f"{path}: this is one of Kaldi's archives. Name the folder that it is in.")
    else:
        with open_stream(path) as stream:
            if moses.starts_a_list(stream.head):
                lines = read_stream_text(stream, encoding, None, verbatim=True).split("\n")
                lists = Lists(moses.parse_lists(lines, stream.name), "moses")
            else:
                lists = Lists(_read_table(stream, encoding), "table")
    if documents is None:
        return lists
    return Lists(kaldi.assign_documents(lists.utterances, documents, encoding), lists.family)


def _rows(stream: Stream, encoding: str | None, *more: str) -> list[_Row]:
    """Those that are not empty."""
    required, size, rows = ("utterance", "text", *more), 0, []
    columns = [ColumnSpec(name, name in required) for name in (*required, "doc")]
    for cells, numbers, unit, *_ in read_rows(stream, columns, encoding):
        size += sum(values.nbytes for values in cells.values())
        check_file_size(size, MAX_SMALL_FILE_BYTES, stream.name)
        values = (cells[c.name].to_pylist() if c.name in cells else repeat("") for c in columns)
        for number, name, *rest, document in zip(numbers.tolist(), *values, strict=False):
            if "".join([name, *rest, document]).strip():
                place = f"{stream.name}, {unit} {number}"
                rows.append(_Row(place, identifier(document), identifier(name), *rest))
    if not rows:
        raise InputError(
            f"{stream.name}: the table is empty. It needs a header that names "
            f"{', '.join(required)}, and rows under it."
        )
    has_documents = any(row.document for row in rows)
    for row in rows:
        if not row.name or (has_documents and not row.document):
            column = "doc" if row.name else "utterance"
            raise InputError(f"{row.place}: the {column} is empty. Fill it in on every row.")
    return rows


def _has_decimal_commas(scores: list[str]) -> bool:
    """Whether no score has a point, and some comma cannot be a thousands separator."""
    return not any("." in score for score in scores) and any(
        score.count(",") == 1 and not _THOUSANDS.fullmatch(score) for score in scores
    )


def _read_table(stream: Stream, encoding: str | None) -> list[Utterance]:
    documents: dict[str, dict[str, list[tuple[str, float]]]] = {}
    rows = _rows(stream, encoding, "acoustic")
    has_decimal_commas = _has_decimal_commas([row.acoustic for row in rows])
    for row in rows:
        score = row.acoustic.replace(",", ".") if has_decimal_commas else row.acoustic
        hypothesis = row.text, parse_number(score, row.place, "acoustic score")
        documents.setdefault(row.document, {}).setdefault(row.name, []).append(hypothesis)
    return [
        Utterance.of(document, name, hypotheses)
        for document, lists in documents.items()
        for name, hypotheses in lists.items()
    ]


def read_references(path: str, lists: Lists, encoding: str | None = None) -> list[str]:
    """What was said in each utterance: from a table, a file like Kaldi's `text`, or plain lines."""
    utterances = lists.utterances
    if format_suffix(path) in _TABLE_SUFFIXES:
        with open_stream(path) as stream:
            rows = _rows(stream, encoding)
    else:
        text = read_text(path, encoding, verbatim=True)
        plain = moses.references_by_line(text, utterances) if lists.family == "moses" else []
        rows = [_Row(path, "", name, words) for name, words in plain] or [
            _Row(place, "", name, words) for place, name, words in keyed_lines(path, text)
        ]
    # The document matters only where utterances are numbered anew in each.
    needs_document = len({utterance.name for utterance in utterances}) < len(utterances)
    if needs_document and not any(row.document for row in rows):
        raise InputError(
            f"{path}: several documents use the same utterance ids, so the references need to be "
            "a table with the columns doc, utterance and text."
        )
    said: dict[tuple[str, str], str] = {}
    for row in rows:
        key = row.document * needs_document, row.name
        if key in said:
            raise InputError(f"{row.place}: a second reference for {row.name!r}. Keep one.")
        said[key] = row.text
    keys = [(utterance.document * needs_document, utterance.name) for utterance in utterances]
    if missing := [key for key in keys if key not in said]:
        raise InputError(
            f"{path}: {len(missing):,} of {len(keys):,} utterances have no reference, such as "
            f"{' '.join(missing[0]).strip()!r}. Give each a line that starts with its id, or a "
            "row of a .tsv or .csv table with the columns utterance and text."
        )
    if len(said) > len(keys):
        warn(
            f"{path}: {len(said) - len(keys):,} of {len(said):,} references have no N-best list "
            "and are left out of the word error rate."
        )
    return [said[key] for key in keys]
