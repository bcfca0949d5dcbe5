"""Reading N-best lists and their references, in any format of docs/rescoring.md."""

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
from daskmaxent.tasks.rescore.utterances import Utterance, normalize_id, parse_archive, parse_number

_TABLE_SUFFIXES = (".tsv", ".tab", ".csv", ".jsonl", ".ndjson", ".json", ".parquet")
_THOUSANDS = re.compile(r"\W*[1-9][0-9]{0,2},[0-9]{3}\s*")


class NbestLists(NamedTuple):
    utterances: list[Utterance]
    """A document's utterances are consecutive, in spoken order."""
    format: Literal["table", "kaldi", "moses"]


class _UtteranceRow(NamedTuple):
    """A hypothesis or a reference, as its file has it."""

    location: str
    document: str
    name: str
    text: str
    acoustic: str = ""


def read_lists(
    path: str, documents_path: str | None = None, encoding: str | None = None
) -> NbestLists:
    """A folder holds Kaldi's archives. A file's content tells a Moses list from a table."""
    path = os.path.expanduser(files.without_file_scheme(path))
    if _is_folder(path):
        lists = NbestLists(kaldi.read_archives(path, encoding), "kaldi")
    elif os.path.basename(path) == kaldi.WORDS_FILES[0]:
        raise InputError(f"{path}: this is one of Kaldi's archives. Name the folder that it is in.")
    else:
        with open_stream(path) as stream:
            if moses.looks_like_nbest(stream.head):
                lines = read_stream_text(stream, encoding, None, verbatim=True).split("\n")
                lists = NbestLists(moses.parse_lists(lines, stream.name), "moses")
            else:
                lists = NbestLists(_read_table(stream, encoding), "table")
    if documents_path is None:
        return lists
    utterances = kaldi.assign_documents(lists.utterances, documents_path, encoding)
    return NbestLists(utterances, lists.format)


def _is_folder(path: str) -> bool:
    if os.path.isdir(path):
        return True
    is_object_store = files.is_url(path) and not files.is_web(path)
    return is_object_store and bool(files.list_folder(path)) and not files.is_file(path)


def _read_table(stream: Stream, encoding: str | None) -> list[Utterance]:
    documents: dict[str, dict[str, list[tuple[str, float]]]] = {}
    rows = _read_table_rows(stream, encoding, ["utterance", "text", "acoustic"])
    has_decimal_commas = _has_decimal_commas([row.acoustic for row in rows])
    for row in rows:
        cell = row.acoustic.replace(",", ".") if has_decimal_commas else row.acoustic
        score = parse_number(cell, row.location, "acoustic score")
        lists = documents.setdefault(row.document, {})
        lists.setdefault(row.name, []).append((row.text, score))
    return [
        Utterance.of(document, name, scored)
        for document, lists in documents.items()
        for name, scored in lists.items()
    ]


def _has_decimal_commas(scores: list[str]) -> bool:
    """Return whether no score has a point, and some comma cannot be a thousands separator."""
    if any("." in score for score in scores):
        return False
    return any(score.count(",") == 1 and not _THOUSANDS.fullmatch(score) for score in scores)


def _read_table_rows(
    stream: Stream, encoding: str | None, required: list[str]
) -> list[_UtteranceRow]:
    """Read the rows that are not blank. The `required` columns begin with utterance and text."""
    names = [*required, "doc"]
    columns = [ColumnSpec(name, name in required) for name in names]
    rows = []
    total_bytes = 0
    for cells, numbers, unit, *_ in read_rows(stream, columns, encoding):
        total_bytes += sum(array.nbytes for array in cells.values())
        check_file_size(total_bytes, MAX_SMALL_FILE_BYTES, stream.name)
        values = [cells[name].to_pylist() if name in cells else repeat("") for name in names]
        for number, name, *content, document in zip(numbers.tolist(), *values, strict=False):
            if "".join([name, *content, document]).strip():
                location = f"{stream.name}, {unit} {number}"
                row = _UtteranceRow(location, normalize_id(document), normalize_id(name), *content)
                rows.append(row)
    if not rows:
        raise InputError(
            f"{stream.name}: the table is empty. It needs a header that names "
            f"{', '.join(required)}, and rows under it."
        )
    has_documents = any(row.document for row in rows)
    for row in rows:
        if not row.name or (has_documents and not row.document):
            column = "doc" if row.name else "utterance"
            raise InputError(f"{row.location}: the {column} is empty. Fill it in on every row.")
    return rows


def read_references(path: str, lists: NbestLists, encoding: str | None = None) -> list[str]:
    """Return the reference of each utterance, in the order of the lists."""
    rows = _read_reference_rows(path, lists, encoding)
    # The document matters only where utterances are numbered anew in each.
    names = {utterance.name for utterance in lists.utterances}
    needs_document = len(names) < len(lists.utterances)
    if needs_document and not any(row.document for row in rows):
        raise InputError(
            f"{path}: several documents use the same utterance ids, so the references need to be "
            "a table with the columns doc, utterance and text."
        )

    def key_of(item: _UtteranceRow | Utterance) -> tuple[str, str]:
        return item.document if needs_document else "", item.name

    references = {}
    for row in rows:
        if key_of(row) in references:
            raise InputError(f"{row.location}: a second reference for {row.name!r}. Keep one.")
        references[key_of(row)] = row.text
    keys = list(map(key_of, lists.utterances))
    if missing := [key for key in keys if key not in references]:
        raise InputError(
            f"{path}: {len(missing):,} of {len(keys):,} utterances have no reference, such as "
            f"{' '.join(missing[0]).strip()!r}. Give each a line that starts with its id, or a "
            "row of a .tsv or .csv table with the columns utterance and text."
        )
    if len(references) > len(keys):
        warn(
            f"{path}: {len(references) - len(keys):,} of {len(references):,} references have no "
            "N-best list and are left out of the word error rate."
        )
    return [references[key] for key in keys]


def _read_reference_rows(path: str, lists: NbestLists, encoding: str | None) -> list[_UtteranceRow]:
    """Read a table, a file like Kaldi's `text` or, for Moses's lists, plain lines."""
    if format_suffix(path) in _TABLE_SUFFIXES:
        with open_stream(path) as stream:
            return _read_table_rows(stream, encoding, ["utterance", "text"])
    text = read_text(path, encoding, verbatim=True)
    by_line = moses.references_by_line(text, lists.utterances) if lists.format == "moses" else []
    if by_line:
        return [_UtteranceRow(path, "", name, words) for name, words in by_line]
    lines = parse_archive(path, text)
    return [_UtteranceRow(location, "", name, words) for location, name, words in lines]
