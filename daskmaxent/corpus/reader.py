"""Files, tables and lists of sentences to pieces of text."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.corpus import format_warnings, limits
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.table_reader import TableReader
from daskmaxent.corpus.tables import detect_format
from daskmaxent.corpus.tables.column_spec import ColumnSpec, Rows, positions_of
from daskmaxent.corpus.tables.frames import read_parquet
from daskmaxent.corpus.tables.values import bad_value
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.storage.bad_records import READING_COPIES, BadRecords, Location
from daskmaxent.storage.decoding import (
    MAX_LINE_BYTES,
    LineChunk,
    count_lines,
    long_line_message,
    read_lines,
    unify_line_ends,
)
from daskmaxent.storage.files import STANDARD_STREAM, is_url
from daskmaxent.storage.inputs import InputFile, display_name, explain_read_errors, format_suffix
from daskmaxent.storage.streams import Stream, open_range, open_stream

_SENTENCES_AT_ONCE = 4096
_ALWAYS_EXAMINED, _WORTH_EXAMINING_BYTES = 64, 1 << 18
"""Of a million small files, the first stand for the rest."""
_UTTERANCE_ID = r"^[^\S\n]*\S+(?:[^\S\n]*\n)?"
"""With its line, if that has no words: a blank line would end the document."""


def _label_column(usual: str, named: str | None, text: ColumnSpec) -> ColumnSpec | None:
    """With `--text-column doc`, that column does not also name the documents."""
    column = ColumnSpec(named or usual, bool(named), f"--{usual}-column")
    return column if named or not positions_of(column, [text.name]) else None


class Span(NamedTuple):
    """A file, or some of it."""

    file: InputFile
    size: int
    """Its share of the file's bytes."""
    lines: range | None = None
    """The bytes at which its lines of plain UTF-8 text begin."""
    row_groups: range | None = None

    @property
    def begins_file(self) -> bool:
        return not (self.lines or self.row_groups or range(0)).start


class ReaderReport(NamedTuple):
    """What a reader of one part must tell the reader of the whole."""

    bad_records: BadRecords
    next_line: int
    examined: int
    has_text: bool
    first_document: str | None
    last_document: str | None
    start_pending: bool


class Reader:
    def __init__(
        self,
        options: ReadOptions,
        verbatim: bool,
        documents_matter: bool,
        topics_matter: bool,
        weight_column: str | None = None,
    ) -> None:
        text = ColumnSpec(options.text_column or "text", True, "--text-column")
        doc = _label_column("doc", options.doc_column, text)
        topic = _label_column("topic", options.topic_column, text) if topics_matter else None
        weight = ColumnSpec(weight_column, True, "--weight-column") if weight_column else None
        self.columns = [column for column in (text, doc, topic, weight) if column]
        self.options, self.verbatim = options, verbatim
        self.bad_records = BadRecords(bool(options.skip_bad_records))
        names = [column.name if column else "" for column in (text, doc, topic, weight)]
        self._tables = TableReader(names, documents_matter, verbatim, self.bad_records)
        self.doc_column, self._weight_column = names[1], weight_column
        self.has_text, self.bytes_read = False, 0
        self._examined, self._next_line, self._owes_start = 0, 1, False
        self._longest: int | None = None
        self._folder: str | None = None

    def begin_part(self, files_before: int, folder: str, task_bytes: int) -> None:
        """Prepare to read a part without knowing what precedes it. `folder` is the user's working
        directory. A line or a table that a task cannot hold is refused."""
        self.bad_records.deferred_warnings, self._examined, self._folder = [], files_before, folder
        self._tables.last_document, self._tables.most_held = None, task_bytes // 4
        self._longest = task_bytes // READING_COPIES

    def report(self) -> ReaderReport:
        documents = self._tables.first_document, self._tables.last_document
        counts = self._next_line, self._examined
        return ReaderReport(self.bad_records, *counts, self.has_text, *documents, self._owes_start)

    def merge(self, part: Sequence[Span], report: ReaderReport) -> bool:
        """Be as if it had read the part. Returns whether the part's first row starts a document."""
        lines_before = self._next_line - 1 if part[0].lines and not part[0].begins_file else 0
        self.bad_records.merge(report.bad_records, lines_before)
        self._next_line, self._examined = report.next_line + lines_before, report.examined
        self.has_text |= report.has_text
        self.bytes_read += sum(span.size for span in part)
        first, before = report.first_document, self._tables.last_document
        if report.last_document is not None:
            self._tables.last_document = report.last_document
        return first is not None and (not first or first != before)

    def read_spans(self, spans: Iterable[Span]) -> Iterator[TextBlock]:
        for span in spans:
            before = self.bytes_read
            with self._open(span) as stream:
                for piece in self._span(stream, span):
                    self.has_text = self.has_text or not piece.text.isspace()
                    self.bytes_read = before + min(stream.position, span.size)
                    yield piece
            self.bytes_read = before + span.size

    def _open(self, span: Span) -> AbstractContextManager[Stream]:
        path = name = span.file.path
        if self._folder is not None and not is_url(name):
            path = os.path.join(self._folder, name)
            with explain_read_errors(name):
                if InputFile.local(path)[1:] != span.file[1:]:
                    raise InputError(f"{name}: a worker has another file of this name.")
        if span.lines is None:
            return open_stream(path, name)
        is_last = span.lines.stop == span.file.size
        return open_range(path, name, span.lines.start, sys.maxsize if is_last else span.lines.stop)

    def _span(self, stream: Stream, span: Span) -> Iterator[TextBlock]:
        options, columns, faults, name = self.options, self.columns, self.bad_records, stream.name
        from_line = self._next_line if span.lines and not span.begins_file else None
        if not from_line and detect_format.is_parquet(stream):
            rows = read_parquet(stream, columns, faults, span.row_groups)
            return self.table(rows, name, span.begins_file, is_whole=not span.row_groups)
        chunks = read_lines(
            stream, options.encoding, self.verbatim, faults, from_line, self._longest
        )
        if from_line:
            return self.plain(chunks, name, begins_file=False)
        sample = detect_format.take_sample(chunks)
        if self.is_table(sample, span.file.path, faults):
            return self.text_table(sample, chunks, name)
        return self.plain(chain([LineChunk(sample, 1)], chunks), name)

    def is_table(self, sample: bytes, path: str, faults: BadRecords) -> bool:
        options, name = self.options, display_name(path)
        # A pipe has no name to tell its format by.
        is_pipe = path == STANDARD_STREAM or (path.startswith("/dev/") and not format_suffix(path))
        named = options.text_column, options.doc_column, options.topic_column, self._weight_column
        read = [column for column in self.columns if not column.is_kept]
        return detect_format.is_table(sample, read, name, faults, any(named) or is_pipe)

    def text_table(
        self, sample: bytes, chunks: Iterator[LineChunk], name: str
    ) -> Iterator[TextBlock]:
        return self.table(
            detect_format.text_table(sample, chunks, self.columns, name, self.bad_records), name
        )

    def table(
        self, rows: Iterator[Rows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        if self.options.utterance_ids and begins_file:
            self.bad_records.warn_about(
                name, "is a table, so --utterance-ids leaves its text as it is."
            )
        for index, piece in enumerate(self._tables.pieces(rows, name, is_whole)):
            if begins_file and not index and self._examines(piece.text):
                for doubt in format_warnings.word_doubts(piece.text, self.verbatim):
                    self.bad_records.warn_about(name, doubt)
            yield piece

    def plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        self._tables.last_document, chunk = "", None
        self._owes_start |= begins_file
        for chunk in chunks:
            text = written = self._without_bad_lines(chunk, name)
            if self.options.utterance_ids:
                flags = re.MULTILINE | (re.ASCII if self.verbatim else 0)
                text = re.sub(_UTTERANCE_ID, "", written.decode(), flags=flags).encode()
            if text:
                if self._owes_start and self._examines(text):
                    self._examine_plain(text, written, name)
                yield TextBlock.plain(text, starts_document=self._owes_start)
                self._owes_start = False
        if chunk is not None:
            self._next_line = chunk.first_line + count_lines(chunk.text)

    def _examines(self, text: bytes) -> bool:
        self._examined += 1
        return self._examined <= _ALWAYS_EXAMINED or len(text) >= _WORTH_EXAMINING_BYTES

    def _examine_plain(self, text: bytes, with_ids: bytes, name: str) -> None:
        if (
            self.bad_records.last_warned_file == name
        ):  # It is a table, which explains everything else.
            return
        has_ids = self.options.utterance_ids
        layout = (
            format_warnings.missing_ids_doubt(with_ids)
            if has_ids
            else format_warnings.layout_doubt(text)
        )
        for doubt in filter(None, [layout, *format_warnings.word_doubts(text, self.verbatim)]):
            self.bad_records.warn_about(name, doubt)

    def _bad_lines(self, chunk: LineChunk) -> dict[int, str]:
        """Their causes, by their places in the chunk."""
        faults = [] if self.bad_records.takes_any_word else list(limits.faults_in(chunk.text))
        if not faults:
            return {}
        ends = np.flatnonzero(np.frombuffer(chunk.text, np.uint8) == ord("\n"))
        return {int(np.searchsorted(ends, offset)): cause for offset, cause in faults}

    def _without_bad_lines(self, chunk: LineChunk, name: str) -> bytes:
        if not (bad := self._bad_lines(chunk)):
            return chunk.text
        for line, cause in sorted(bad.items()):
            self.bad_records.reject(Location(name, "line", chunk.first_line + line), cause)
        lines = chunk.text.splitlines(keepends=True)
        return b"".join(text for line, text in enumerate(lines) if line not in bad)


def sentence_lines(sentences: Iterator[Any], faults: BadRecords) -> Iterator[LineChunk]:
    first = 1
    while batch := list(islice(sentences, _SENTENCES_AT_ONCE)):
        lines = []
        for number, sentence in enumerate(batch, first):
            try:
                lines.append(_as_line(sentence))
            except ValueError as error:
                faults.reject(Location("", "", number), str(error))
        yield LineChunk(b"\n".join([*lines, b""]), first)
        first += len(batch)


def _as_line(sentence: Any) -> bytes:
    """Raises ValueError with the cause."""
    if not isinstance(sentence, str | bytes):
        sentence = sentence.as_py() if isinstance(sentence, pa.Scalar) else sentence
    if not isinstance(sentence, str | bytes):
        raise ValueError(
            f"it is of type {type(sentence).__name__}, not a string. Pass each sentence as one "
            "string, with spaces between its words, and paths in a list."
        )
    try:
        line = (sentence if isinstance(sentence, str) else sentence.decode()).encode()
    except UnicodeError as error:
        raise ValueError(f"it {bad_value(error)}") from error
    line = unify_line_ends(line).removesuffix(b"\n")  # `readlines` leaves each line's end on it.
    if len(line) > MAX_LINE_BYTES:
        raise ValueError(long_line_message())
    if b"\0" in line or len(line) > limits.MAX_WORD_CHARACTERS:
        for _, cause in limits.faults_in(line):
            raise ValueError(cause)
    return line
