"""Reading files, tables and lists of sentences as pieces of text.

A worker may read one part of the input with a reader of its own. The coordinator's reader then
merges that reader's state, and goes on as if it had read the part itself.
"""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any, NamedTuple

import pyarrow as pa

from daskmaxent.corpus import format_warnings, limits
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.table_reader import ColumnNames, TableReader
from daskmaxent.corpus.tables import detect_format
from daskmaxent.corpus.tables.column_spec import ColumnSpec, TableRows, find_column
from daskmaxent.corpus.tables.delimited import take_sample
from daskmaxent.corpus.tables.frames import read_parquet
from daskmaxent.corpus.tables.values import bad_value_message
from daskmaxent.corpus.words import strip_utterance_ids
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.storage import decoding
from daskmaxent.storage.bad_records import READING_COPIES, BadRecords, Location
from daskmaxent.storage.decoding import LineChunk
from daskmaxent.storage.files import STANDARD_STREAM, is_url
from daskmaxent.storage.inputs import InputFile, display_name, explain_read_errors, format_suffix
from daskmaxent.storage.streams import Stream, open_range, open_stream

_SENTENCES_PER_CHUNK = 4096
_SMALL_FILE_BYTES = 1 << 18
_MAX_SMALL_FILES_EXAMINED = 64
"""A corpus may be a million small files, so only the first are examined for format warnings."""


class FileSpan(NamedTuple):
    """A file, or a range of its lines or of its row groups."""

    file: InputFile
    size: int
    """The span's share of the file's bytes."""
    lines: range | None = None
    """In plain UTF-8 text, the span has the lines that begin at these bytes."""
    row_groups: range | None = None

    @property
    def begins_file(self) -> bool:
        extent = self.lines or self.row_groups
        return not extent or extent.start == 0

    @property
    def continues_lines(self) -> bool:
        return bool(self.lines) and not self.begins_file


class CorpusReader:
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
        columns = text, doc, topic, weight
        names = ColumnNames._make(column.name if column else "" for column in columns)
        self.columns = [column for column in columns if column]
        self.doc_column = names.doc
        self.options = options
        self.verbatim = verbatim
        self.documents_matter = documents_matter
        self.bad_records = BadRecords(bool(options.skip_bad_records))
        self.has_text = False
        self.bytes_read = 0
        self.start_pending = False
        """Whether a file has begun and has had no text yet, so its first text starts a document."""
        self._tables = TableReader(names, documents_matter, verbatim, self.bad_records)
        self._is_table_expected = any(
            (options.text_column, options.doc_column, options.topic_column, weight_column)
        )
        self._files_seen = 0
        self._next_line = 1
        self._max_line_bytes: int | None = None
        self._working_folder: str | None = None

    def begin_part(self, files_before: int, working_folder: str, task_bytes: int) -> None:
        """Prepare to read a part on a worker, which does not know what precedes it.

        A line or a table that a task cannot hold will be refused.
        """
        self.bad_records.deferred_warnings = []
        self._files_seen = files_before
        self._working_folder = working_folder
        self._max_line_bytes = task_bytes // READING_COPIES
        self._tables.max_held_bytes = task_bytes // 4
        self._tables.last_document = None

    def merge(self, part: Sequence[FileSpan], other: "CorpusReader") -> bool:
        """Take over from a part's reader. Return whether the part's first row starts a document."""
        lines_before = self._next_line - 1 if part[0].continues_lines else 0
        self.bad_records.merge(other.bad_records, lines_before)
        self._next_line = other._next_line + lines_before
        self._files_seen = other._files_seen
        self.has_text |= other.has_text
        self.bytes_read += sum(span.size for span in part)
        previous = self._tables.last_document
        if other._tables.last_document is not None:
            self._tables.last_document = other._tables.last_document
        # A row without an id is a document by itself. None means that the part has no rows.
        first = other._tables.first_document
        return first == "" or first not in (None, previous)

    def read_spans(self, spans: Iterable[FileSpan]) -> Iterator[TextBlock]:
        for span in spans:
            bytes_before = self.bytes_read
            with self._open(span) as stream:
                for piece in self._read_stream(stream, span):
                    self.has_text = self.has_text or not piece.text.isspace()
                    self.bytes_read = bytes_before + min(stream.position, span.size)
                    yield piece
            self.bytes_read = bytes_before + span.size

    def _open(self, span: FileSpan) -> AbstractContextManager[Stream]:
        path = name = span.file.path
        if self._working_folder is not None and not is_url(name):
            path = os.path.join(self._working_folder, name)
            with explain_read_errors(name):
                if InputFile.local(path)._replace(path=name) != span.file:
                    raise InputError(f"{name}: a worker has another file of this name.")
        if span.lines is None:
            return open_stream(span.file.copy or path, name)
        is_last = span.lines.stop == span.file.size
        return open_range(path, name, span.lines.start, sys.maxsize if is_last else span.lines.stop)

    def _read_stream(self, stream: Stream, span: FileSpan) -> Iterator[TextBlock]:
        if not span.continues_lines and detect_format.is_parquet(stream):
            rows = read_parquet(stream, self.columns, self.bad_records, span.row_groups)
            return self.read_table(rows, stream.name, span.begins_file, not span.row_groups)
        encoding = self.options.encoding
        from_line = self._next_line if span.continues_lines else None
        chunks = decoding.read_lines(
            stream, encoding, self.verbatim, self.bad_records, from_line, self._max_line_bytes
        )
        if span.continues_lines:
            return self.read_plain(chunks, stream.name, begins_file=False)
        sample = take_sample(chunks)
        if self.is_table(sample, span.file.path, self.bad_records):
            return self._read_text_table(sample, chunks, stream.name)
        return self.read_plain(chain([LineChunk(sample, 1)], chunks), stream.name)

    def is_table(self, sample: bytes, path: str, bad_records: BadRecords) -> bool:
        # A pipe has no name to tell its format by.
        is_pipe = path == STANDARD_STREAM or (path.startswith("/dev/") and not format_suffix(path))
        is_expected = self._is_table_expected or is_pipe
        columns = [column for column in self.columns if not column.is_kept]
        return detect_format.is_table(sample, columns, display_name(path), bad_records, is_expected)

    def _read_text_table(
        self, sample: bytes, chunks: Iterator[LineChunk], name: str
    ) -> Iterator[TextBlock]:
        rows = detect_format.parse_text_table(sample, chunks, self.columns, name, self.bad_records)
        return self.read_table(rows, name)

    def read_table(
        self, table: Iterator[TableRows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        if self.options.utterance_ids and begins_file:
            message = "is a table, so --utterance-ids leaves its text as it is."
            self.bad_records.warn_about(name, message)
        for index, piece in enumerate(self._tables.read(table, name, is_whole)):
            if begins_file and index == 0 and self._should_examine(piece.text):
                for message in format_warnings.word_warnings(piece.text, self.verbatim):
                    self.bad_records.warn_about(name, message)
            yield piece

    def read_plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        self._tables.last_document = ""
        self.start_pending |= begins_file
        chunk = None
        for chunk in chunks:
            text = with_ids = self._drop_bad_lines(chunk, name)
            if self.options.utterance_ids:
                text = strip_utterance_ids(with_ids, self.verbatim)
            if text:
                if self.start_pending and self._should_examine(text):
                    self._examine_plain(text, with_ids, name)
                yield TextBlock.plain(text, starts_document=self.start_pending)
                self.start_pending = False
        if chunk is not None:
            self._next_line = chunk.first_line + decoding.count_lines(chunk.text)

    def _should_examine(self, text: bytes) -> bool:
        """Count the file that begins with this text, and return whether it is to be examined."""
        self._files_seen += 1
        return self._files_seen <= _MAX_SMALL_FILES_EXAMINED or len(text) >= _SMALL_FILE_BYTES

    def _examine_plain(self, text: bytes, with_ids: bytes, name: str) -> None:
        if self.bad_records.last_warned_file == name:
            return  # The warning that it is a table explains everything else.
        if self.options.utterance_ids:
            layout = format_warnings.missing_ids_warning(with_ids)
        else:
            layout = format_warnings.layout_warning(text)
        for message in filter(None, [layout, *format_warnings.word_warnings(text, self.verbatim)]):
            self.bad_records.warn_about(name, message)

    def _drop_bad_lines(self, chunk: LineChunk, name: str) -> bytes:
        causes = {} if self.bad_records.accepts_any_word else limits.find_bad_rows(chunk.text)
        if not causes:
            return chunk.text
        self._reject_lines(causes, chunk, name)
        lines = chunk.text.splitlines(keepends=True)
        return b"".join(line for index, line in enumerate(lines) if index not in causes)

    def _reject_lines(self, causes: dict[int, str], chunk: LineChunk, name: str) -> None:
        for index, cause in sorted(causes.items()):
            self.bad_records.reject(Location(name, "line", chunk.first_line + index), cause)


def _label_column(default_name: str, name: str | None, text: ColumnSpec) -> ColumnSpec | None:
    """With `--text-column doc`, that column does not also name the documents."""
    if not name and find_column(default_name, [text.name]):
        return None
    return ColumnSpec(name or default_name, bool(name), f"--{default_name}-column")


def encode_sentences(sentences: Iterator[Any], bad_records: BadRecords) -> Iterator[LineChunk]:
    """Turn Python's strings into lines, as if they were read from a file."""
    first = 1
    while batch := list(islice(sentences, _SENTENCES_PER_CHUNK)):
        lines = []
        for number, sentence in enumerate(batch, first):
            try:
                lines.append(_encode_sentence(sentence))
            except ValueError as error:
                bad_records.reject(Location("", "", number), str(error))
        yield LineChunk(b"\n".join([*lines, b""]), first)
        first += len(batch)


def _encode_sentence(sentence: Any) -> bytes:
    """Raise ValueError, with the cause, for a sentence that is refused."""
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
        raise ValueError(f"it {bad_value_message(error)}") from error
    line = decoding.unify_line_ends(line).removesuffix(b"\n")  # `readlines` leaves it on.
    if len(line) > decoding.MAX_LINE_BYTES:
        raise ValueError(decoding.long_line_message())
    if b"\0" in line or len(line) > limits.MAX_WORD_CHARACTERS:
        for _, cause in limits.find_bad_words(line):
            raise ValueError(cause)
    return line
