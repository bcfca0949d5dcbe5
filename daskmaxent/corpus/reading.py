"""Any source of a corpus to a stream of text blocks."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.corpus import diagnosis, limits
from daskmaxent.corpus.blocks import TextBlock, pack_blocks
from daskmaxent.corpus.columns import Column, Rows, bad_value, positions_of
from daskmaxent.corpus.decoding import Lines, unify_line_ends
from daskmaxent.corpus.documents import ColumnNames, TableReader
from daskmaxent.corpus.faults import Faults, Place
from daskmaxent.corpus.formats import read_corpus_file
from daskmaxent.corpus.frames import is_frame, read_frame
from daskmaxent.corpus.locations import Paths, are_paths, display_name, find_files, format_suffix
from daskmaxent.corpus.streams import open_stream
from daskmaxent.corpus.words import AS_WRITTEN, WordRules
from daskmaxent.errors import InputError
from daskmaxent.read_options import ReadOptions
from daskmaxent.storage.files import STANDARD_STREAM

_SENTENCES_AT_ONCE = 4096
_ALWAYS_EXAMINED, _WORTH_EXAMINING_BYTES = 64, 1 << 18
"""Of a million small files, the first stand for the rest."""
_UTTERANCE_ID = r"^[^\S\n]*\S+(?:[^\S\n]*\n)?"
"""With its line, if that has no words: a blank line would end the document."""


def read_blocks(
    source: Any,
    options: ReadOptions,
    rules: WordRules = AS_WRITTEN,
    *,
    block_bytes: int = 4 << 20,
    documents_matter: bool = True,
    topics_matter: bool = True,
) -> Iterator[TextBlock]:
    """The corpus in blocks of about `block_bytes`, which may end inside a document.

    A missing file fails at the call, and anything else as the blocks are drawn.
    """
    reader = _Reader(options, rules, documents_matter, topics_matter)
    if (paths := _paths_in(source)) is not None:
        pieces = reader.files(find_files(paths))
    elif is_frame(source):
        rows = read_frame(source, reader.columns, "the table", reader.faults)
        pieces = reader.table(rows, "the table")
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        pieces = reader.plain(_sentence_lines(iter(source), reader.faults), "the text")
    else:
        raise InputError(
            f"A corpus cannot be read from a value of type {type(source).__name__}. Pass paths, a "
            "list of sentences, an Arrow table or a data frame."
        )
    return pack_blocks(_then_report(pieces, reader.faults), block_bytes, rules)


def _then_report(pieces: Iterator[TextBlock], faults: Faults) -> Iterator[TextBlock]:
    yield from pieces
    faults.report()


def _label_column(usual: str, named: str | None, text: Column) -> Column | None:
    """With `--text-column doc`, that column does not also name the documents."""
    column = Column(named or usual, bool(named), f"--{usual}-column")
    return column if named or not positions_of(column, [text.name]) else None


def _paths_in(source: Any) -> Iterable[str | os.PathLike] | None:
    if isinstance(source, str | os.PathLike):
        return [source]
    if isinstance(source, Paths):
        return source.paths
    if not isinstance(source, list | tuple):
        return None
    kinds = set(map(type, source))
    if not all(issubclass(kind, str | os.PathLike) for kind in kinds):
        return None
    has_path_object = not all(issubclass(kind, str) for kind in kinds)
    return source if has_path_object or are_paths(source) else None


class _Reader:
    def __init__(
        self, options: ReadOptions, rules: WordRules, documents_matter: bool, topics_matter: bool
    ) -> None:
        text = Column(options.text_column or "text", True, "--text-column")
        doc = _label_column("doc", options.doc_column, text)
        topic = _label_column("topic", options.topic_column, text) if topics_matter else None
        self.columns = [column for column in (text, doc, topic) if column]
        self.options, self.rules = options, rules
        self.faults = Faults(bool(options.skip_bad_records))
        names = ColumnNames(text.name, doc.name if doc else None, topic.name if topic else None)
        self._tables = TableReader(names, documents_matter, rules, self.faults)
        self._examined = 0

    def files(self, paths: list[str]) -> Iterator[TextBlock]:
        options, has_text = self.options, False
        names_column = bool(options.text_column or options.doc_column or options.topic_column)
        for path in paths:
            # A pipe has no name to tell its format by.
            is_pipe = path == STANDARD_STREAM or (
                path.startswith("/dev/") and not format_suffix(path)
            )
            with open_stream(path) as stream:
                rows, lines = read_corpus_file(
                    stream,
                    self.columns,
                    options.encoding,
                    self.rules.verbatim,
                    self.faults,
                    expects_table=names_column or is_pipe,
                )
                name = stream.name
                for piece in (
                    self.plain(lines or (), name) if rows is None else self.table(rows, name)
                ):
                    has_text = has_text or not piece.text.isspace()
                    yield piece
        if len(paths) == 1 and not has_text:
            self.faults.report()
            raise InputError(
                f"{display_name(paths[0])}: it is empty: there are no sentences in it. "
                "Name a file that holds text."
            )

    def table(self, rows: Iterator[Rows], name: str) -> Iterator[TextBlock]:
        if self.options.utterance_ids:
            self.faults.doubt(name, "is a table, so --utterance-ids leaves its text as it is.")
        for index, piece in enumerate(self._tables.pieces(rows, name)):
            if not index and self._examines(piece.text):
                for doubt in diagnosis.word_doubts(diagnosis.sample_lines(piece.text), self.rules):
                    self.faults.doubt(name, doubt)
            yield piece

    def plain(self, chunks: Iterable[Lines], name: str) -> Iterator[TextBlock]:
        self._tables.last_document, is_first = "", True
        for chunk in chunks:
            text = written = self._without_bad_lines(chunk, name)
            if self.options.utterance_ids:
                flags = re.MULTILINE | (re.ASCII if self.rules.verbatim else 0)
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
        if self.options.utterance_ids:
            layout = diagnosis.missing_ids_doubt(diagnosis.sample_lines(with_ids))
        else:
            layout = diagnosis.layout_doubt(diagnosis.sample_lines(text))
        words = diagnosis.word_doubts(diagnosis.sample_lines(text), self.rules)
        for doubt in filter(None, [layout, *words]):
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


def _sentence_lines(sentences: Iterator[Any], faults: Faults) -> Iterator[Lines]:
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
    if len(line) > limits.MAX_LINE_BYTES:
        raise ValueError(limits.long_line())
    if b"\0" in line or len(line) > limits.MAX_WORD_CHARACTERS:
        for _, cause in limits.faults_in(line):
            raise ValueError(cause)
    return line
