"""The corpus that the user named: paths, a table in memory, or an iterable of sentences."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from daskmaxent.corpus.blocks import TextBlock, mark_document_starts, pack_blocks
from daskmaxent.corpus.count_files import CountFileReader, select_count_files
from daskmaxent.corpus.reader import CorpusReader, FileSpan, encode_sentences
from daskmaxent.corpus.record_reader import RecordReader
from daskmaxent.corpus.tables.frames import is_frame, read_frame, read_strings
from daskmaxent.corpus.tables.values import UNWEIGHTED, WeightSource
from daskmaxent.errors import InputError, warn
from daskmaxent.options import ReadOptions
from daskmaxent.storage import files
from daskmaxent.storage.bad_records import LongLines
from daskmaxent.storage.decoding import count_lines
from daskmaxent.storage.folder import has_manifest, read_folder_type
from daskmaxent.storage.inputs import InputFile, are_paths, display_name, find_files

BLOCK_BYTES = 4 << 20
_MAX_BLOCK_LINES = 400_000
"""The limit on a block's lines, each of which costs the tokeniser as much as several words."""


class CorpusPass(NamedTuple):
    """One pass over a corpus, of which nothing is read yet."""

    reader: CorpusReader
    files: list[InputFile]
    """The list is empty for a corpus in memory."""
    raw_blocks: Iterator[TextBlock]
    """The whole corpus as this process reads it, in pieces of any size."""

    def blocks(self, max_bytes: int | None = None) -> Iterator[TextBlock]:
        block_bytes = min(max_bytes or BLOCK_BYTES, BLOCK_BYTES)
        yield from pack_blocks(self.raw_blocks, block_bytes, self.reader.verbatim)
        self.finish()

    def finish(self) -> None:
        """Report the records that were skipped, and refuse a sole file that was empty."""
        self.reader.bad_records.report()
        if len(self.files) == 1 and not self.reader.has_text:
            raise InputError(
                f"{display_name(self.files[0].path)}: it is empty: there are no sentences in it. "
                "Name a file that holds text."
            )


class Corpus:
    def __init__(self, source: Any, options: ReadOptions, is_paths: bool = False) -> None:
        """With `is_paths`, a list of strings is never taken for sentences."""
        self.options = options
        self.long_lines = LongLines()
        """Whoever lowers this limit must refuse the text if a line is left out."""
        self._source = source
        self._paths = source if is_paths else _paths_in(source)
        is_iterable = isinstance(source, Iterable) and not isinstance(source, Mapping | bytes)
        if not (self._paths or is_iterable or is_frame(source)):
            raise InputError(
                f"A corpus cannot be read from a value of type {type(source).__name__}. Pass "
                "paths, a list of sentences, an Arrow table or a data frame."
            )

    def stored_folder(self) -> str | None:
        """Return the path if it names a prepared corpus or a model, and not text."""
        if len(self._paths) != 1:
            return None
        path = files.absolute_path(self._paths[0])
        # Some web servers answer for every path, and some refuse one that they lack.
        is_stored = read_folder_type(path) if files.is_web(path) else has_manifest(path)
        return path if is_stored else None

    @cached_property
    def input_files(self) -> list[InputFile]:
        return find_files(self._paths)

    def blocks(
        self, verbatim: bool = False, documents_matter: bool = True, topics_matter: bool = True
    ) -> Iterator[TextBlock]:
        """Return blocks of about `BLOCK_BYTES`, which may end inside a document."""
        return self.open(verbatim, documents_matter, topics_matter).blocks()

    def open(
        self,
        verbatim: bool,
        documents_matter: bool,
        topics_matter: bool,
        weights: WeightSource = UNWEIGHTED,
    ) -> CorpusPass:
        """Begin a pass. A missing file fails here, and anything else as the blocks are drawn."""
        if weights.column and not (self._paths or is_frame(self._source)):
            raise InputError("--weight-column names a column, and a list has none. Pass a table.")
        new_reader = CountFileReader if weights.are_counts else CorpusReader
        reader = new_reader(self.options, verbatim, documents_matter, topics_matter, weights.column)
        if weights.are_counts:
            self.input_files = select_count_files(self.input_files)
        return CorpusPass(reader, self.input_files, self._read(reader))

    def records(
        self, verbatim: bool, documents_matter: bool, topics_matter: bool, keep: Sequence[str]
    ) -> Iterator[TextBlock]:
        """Return `RecordBlock`s. A string in a list is one record, however many lines it has."""
        reader = RecordReader(self.options, verbatim, documents_matter, topics_matter, keep)
        if self._paths or is_frame(self._source):
            pieces = self._read(reader)
        else:
            rows = read_strings(iter(self._source), reader.columns, reader.bad_records)
            pieces = reader.read_table(rows, "the text")

        def blocks() -> Iterator[TextBlock]:
            yield from mark_document_starts(pieces, verbatim)
            reader.bad_records.report()
            if self._paths and not reader.record_count:
                name = display_name(self.input_files[0].path)
                warn(f"{name} has no records, so there are no results.")

        return blocks()

    def _read(self, reader: CorpusReader) -> Iterator[TextBlock]:
        reader.bad_records.long_lines = self.long_lines
        if self.input_files:
            return reader.read_spans(FileSpan(file, file.size or 0) for file in self.input_files)
        if is_frame(self._source):
            rows = read_frame(self._source, reader.columns, "the table", reader.bad_records)
            return reader.read_table(rows, "the table")
        chunks = encode_sentences(iter(self._source), reader.bad_records)
        return reader.read_plain(chunks, "the text")


def _paths_in(source: Any) -> Any:
    """Return the paths that the source names, or none if it holds the text itself."""
    if isinstance(source, str | os.PathLike):
        return [source]
    if not isinstance(source, list | tuple):
        return []
    types = set(map(type, source))
    if not all(issubclass(item_type, str | os.PathLike) for item_type in types):
        return []
    has_path_object = not all(issubclass(item_type, str) for item_type in types)
    return source if has_path_object or are_paths(source) else []


def pack_counting_blocks(
    pieces: Iterable[TextBlock], verbatim: bool, starts_document: bool, shrink: int = 1
) -> Iterator[TextBlock]:
    """Pack blocks for counting in bounded memory. Even a regrouped table is cut.

    Blocks are `shrink` times smaller than usual, for text that has more tokens than words.
    """
    unordered = (
        piece if piece.input_order is None else replace(piece, input_order=None) for piece in pieces
    )
    for block in pack_blocks(unordered, BLOCK_BYTES // shrink, verbatim, starts_document):
        cuts = -(-count_lines(block.text) // _MAX_BLOCK_LINES)
        if cuts > 1:
            block_bytes = -(-len(block.text) // cuts)
            yield from pack_blocks([block], block_bytes, verbatim, starts_document=False)
        else:
            yield block
