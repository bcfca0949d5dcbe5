"""Files, tables and lists of sentences to pieces of text."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.corpus import diagnosis, formats, limits
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.documents import TableReader
from daskmaxent.corpus.fields import Column, Rows, positions_of
from daskmaxent.corpus.frames import read_parquet
from daskmaxent.corpus.values import bad_value
from daskmaxent.errors import InputError
from daskmaxent.faults import Faults, Place
from daskmaxent.options import ReadOptions
from daskmaxent.storage.files import STANDARD_STREAM
from daskmaxent.storage.finding import display_name, format_suffix
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.storage.text import MAX_LINE_BYTES, Lines, long_line, read_lines, unify_line_ends

_SENTENCES_AT_ONCE = 4096
_ALWAYS_EXAMINED, _WORTH_EXAMINING_BYTES = 64, 1 << 18
"""Of a million small files, the first stand for the rest."""
_UTTERANCE_ID = r"^[^\S\n]*\S+(?:[^\S\n]*\n)?"
"""With its line, if that has no words: a blank line would end the document."""


def _label_column(usual: str, named: str | None, text: Column) -> Column | None:
    """With `--text-column doc`, that column does not also name the documents."""
    column = Column(named or usual, bool(named), f"--{usual}-column")
    return column if named or not positions_of(column, [text.name]) else None


class Reader:
    def __init__(
        self, options: ReadOptions, verbatim: bool, documents_matter: bool, topics_matter: bool
    ) -> None:
        text = Column(options.text_column or "text", True, "--text-column")
        doc = _label_column("doc", options.doc_column, text)
        topic = _label_column("topic", options.topic_column, text) if topics_matter else None
        self.columns = [column for column in (text, doc, topic) if column]
        self.options, self.verbatim = options, verbatim
        self.faults = Faults(bool(options.skip_bad_records))
        names = [column.name if column else "" for column in (text, doc, topic)]
        self._tables = TableReader(names, documents_matter, verbatim, self.faults)
        self._examined = 0

    def files(self, paths: list[str]) -> Iterator[TextBlock]:
        has_text = False
        for path in paths:
            with open_stream(path) as stream:
                for piece in self._file(stream, path):
                    has_text = has_text or not piece.text.isspace()
                    yield piece
        if len(paths) == 1 and not has_text:
            self.faults.report()
            raise InputError(
                f"{display_name(paths[0])}: it is empty: there are no sentences in it. "
                "Name a file that holds text."
            )

    def _file(self, stream: Stream, path: str) -> Iterator[TextBlock]:
        options, columns, faults, name = self.options, self.columns, self.faults, stream.name
        if formats.is_parquet(stream):
            return self.table(read_parquet(stream, columns, faults), name)
        chunks = read_lines(stream, options.encoding, self.verbatim, faults)
        sample = formats.take_sample(chunks)
        # A pipe has no name to tell its format by.
        is_pipe = path == STANDARD_STREAM or (path.startswith("/dev/") and not format_suffix(path))
        names_column = bool(options.text_column or options.doc_column or options.topic_column)
        if formats.is_table(sample, columns, name, faults, names_column or is_pipe):
            return self.table(formats.text_table(sample, chunks, columns, name, faults), name)
        return self.plain(chain([Lines(sample, 1)], chunks), name)

    def table(self, rows: Iterator[Rows], name: str) -> Iterator[TextBlock]:
        if self.options.utterance_ids:
            self.faults.doubt(name, "is a table, so --utterance-ids leaves its text as it is.")
        for index, piece in enumerate(self._tables.pieces(rows, name)):
            if not index and self._examines(piece.text):
                for doubt in diagnosis.word_doubts(piece.text, self.verbatim):
                    self.faults.doubt(name, doubt)
            yield piece

    def plain(self, chunks: Iterable[Lines], name: str) -> Iterator[TextBlock]:
        self._tables.last_document, is_first = "", True
        for chunk in chunks:
            text = written = self._without_bad_lines(chunk, name)
            if self.options.utterance_ids:
                flags = re.MULTILINE | (re.ASCII if self.verbatim else 0)
                text = re.sub(_UTTERANCE_ID, "", written.decode(), flags=flags).encode()
            if text:
                if is_first and self._examines(text):
                    self._examine_plain(text, written, name)
                yield TextBlock.plain(text, starts_document=is_first)
                is_first = False

    def _examines(self, text: bytes) -> bool:
        self._examined += 1
        return self._examined <= _ALWAYS_EXAMINED or len(text) >= _WORTH_EXAMINING_BYTES

    def _examine_plain(self, text: bytes, with_ids: bytes, name: str) -> None:
        if self.faults.doubted == name:  # It is a table, which explains everything else.
            return
        has_ids = self.options.utterance_ids
        layout = diagnosis.missing_ids_doubt(with_ids) if has_ids else diagnosis.layout_doubt(text)
        for doubt in filter(None, [layout, *diagnosis.word_doubts(text, self.verbatim)]):
            self.faults.doubt(name, doubt)

    def _without_bad_lines(self, chunk: Lines, name: str) -> bytes:
        if not (faults := list(limits.faults_in(chunk.text))):
            return chunk.text
        ends = np.flatnonzero(np.frombuffer(chunk.text, np.uint8) == ord("\n"))
        bad = {int(np.searchsorted(ends, offset)): cause for offset, cause in faults}
        for line, cause in sorted(bad.items()):
            self.faults.bad_record(Place(name, "line", chunk.first_line + line), cause)
        lines = chunk.text.splitlines(keepends=True)
        return b"".join(text for line, text in enumerate(lines) if line not in bad)


def sentence_lines(sentences: Iterator[Any], faults: Faults) -> Iterator[Lines]:
    first = 1
    while batch := list(islice(sentences, _SENTENCES_AT_ONCE)):
        lines = []
        for number, sentence in enumerate(batch, first):
            try:
                lines.append(_as_line(sentence))
            except ValueError as error:
                faults.bad_record(Place("", "", number), str(error))
        yield Lines(b"\n".join([*lines, b""]), first)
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
        raise ValueError(long_line())
    if b"\0" in line or len(line) > limits.MAX_WORD_CHARACTERS:
        for _, cause in limits.faults_in(line):
            raise ValueError(cause)
    return line
