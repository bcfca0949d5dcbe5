"""Text that the user named. It is opened once, by a command or by the API, and travels as this."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from daskmaxent.corpus.blocks import TextBlock, pack_blocks, with_starts
from daskmaxent.corpus.count_files import files_of_counts, new_reader
from daskmaxent.corpus.reader import Reader, Span, sentence_lines
from daskmaxent.corpus.record_reader import RecordReader
from daskmaxent.corpus.tables.frames import is_frame, read_frame, read_texts
from daskmaxent.corpus.tables.values import UNWEIGHTED, WeightSource
from daskmaxent.errors import InputError, warn
from daskmaxent.options import ReadOptions
from daskmaxent.storage import files
from daskmaxent.storage.bad_records import LongLines
from daskmaxent.storage.decoding import count_lines
from daskmaxent.storage.folder import has_manifest, read_folder_type
from daskmaxent.storage.inputs import InputFile, are_paths, display_name, find_files

BLOCK_BYTES = 4 << 20
_MOST_LINES = 400_000
"""A line costs the tokeniser as much memory as several words."""


def even_blocks(
    pieces: Iterable[TextBlock], verbatim: bool, starts_document: bool
) -> Iterator[TextBlock]:
    """For counting, in bounded memory: a regrouped table is cut too, and forgets its order."""
    unordered = (p if p.input_order is None else replace(p, input_order=None) for p in pieces)
    for block in pack_blocks(unordered, BLOCK_BYTES, verbatim, starts_document):
        cuts = -(-count_lines(block.text) // _MOST_LINES)
        size = -(-len(block.text) // cuts)
        yield from pack_blocks([block], size, verbatim, False) if cuts > 1 else [block]


class CorpusPass(NamedTuple):
    """One pass over a corpus, of which nothing is read yet."""

    reader: Reader
    files: list[InputFile]
    """None of them, if it is a value of Python's."""
    raw_blocks: Iterator[TextBlock]
    """All of it, as this process reads it."""

    def blocks(self, most_bytes: int | None = None) -> Iterator[TextBlock]:
        size = min(most_bytes or BLOCK_BYTES, BLOCK_BYTES)
        yield from pack_blocks(self.raw_blocks, size, self.reader.verbatim)
        self.finish()

    def finish(self) -> None:
        self.reader.bad_records.report()
        if len(self.files) == 1 and not self.reader.has_text:
            raise InputError(
                f"{display_name(self.files[0].path)}: it is empty: there are no sentences in it. "
                "Name a file that holds text."
            )


class Corpus:
    def __init__(self, source: Any, options: ReadOptions, is_paths: bool = False) -> None:
        """`is_paths` says that a list of strings is no list of sentences."""
        self.options, self._source = options, source
        self.long_lines = LongLines()
        """Whoever lowers its limit must refuse the text if a line is left out."""
        self._paths = source if is_paths else _paths_in(source)
        is_iterable = isinstance(source, Iterable) and not isinstance(source, Mapping | bytes)
        if not (self._paths or is_iterable or is_frame(source)):
            raise InputError(
                f"A corpus cannot be read from a value of type {type(source).__name__}. Pass "
                "paths, a list of sentences, an Arrow table or a data frame."
            )

    def stored_folder(self) -> str | None:
        """Its path, if it is not text but something of ours, such as a prepared corpus."""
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
        """Blocks of about `BLOCK_BYTES`, which may end inside a document.

        A missing file fails at the call, and anything else as the blocks are drawn.
        """
        return self.open(verbatim, documents_matter, topics_matter).blocks()

    def open(
        self,
        verbatim: bool,
        documents_matter: bool,
        topics_matter: bool,
        weighing: WeightSource = UNWEIGHTED,
    ) -> CorpusPass:
        if weighing.column and not (self._paths or is_frame(self._source)):
            raise InputError("--weight-column names a column, and a list has none. Pass a table.")
        reader = new_reader(self.options, verbatim, documents_matter, topics_matter, weighing)
        if weighing.are_counts:
            self.input_files = files_of_counts(self.input_files)
        return self._opened(reader)

    def records(
        self, verbatim: bool, documents_matter: bool, topics_matter: bool, keep: Sequence[str]
    ) -> Iterator[TextBlock]:
        """Each is a `RecordBlock`. Python's strings are a record each, whatever they hold."""
        reader = RecordReader(self.options, verbatim, documents_matter, topics_matter, keep)

        def blocks(pieces: Iterator[TextBlock]) -> Iterator[TextBlock]:
            yield from with_starts(pieces, verbatim)
            reader.bad_records.report()
            if self._paths and not reader.count:
                warn(
                    f"{display_name(self.input_files[0].path)} has no records, so there are no results."
                )

        if self._paths or is_frame(self._source):
            return blocks(self._opened(reader).raw_blocks)
        rows = read_texts(iter(self._source), reader.columns, reader.bad_records)
        return blocks(reader.table(rows, "the text"))

    def _opened(self, reader: Reader) -> CorpusPass:
        reader.bad_records.long_lines = self.long_lines
        if found := self.input_files:
            pieces = reader.read_spans(Span(file, file.size or 0) for file in found)
        elif is_frame(self._source):
            rows = read_frame(self._source, reader.columns, "the table", reader.bad_records)
            pieces = reader.table(rows, "the table")
        else:
            pieces = reader.plain(
                sentence_lines(iter(self._source), reader.bad_records), "the text"
            )
        return CorpusPass(reader, found, pieces)


def _paths_in(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        return [source]
    if not isinstance(source, list | tuple):
        return []
    types = set(map(type, source))
    if not all(issubclass(each, str | os.PathLike) for each in types):
        return []
    has_path_object = not all(issubclass(each, str) for each in types)
    return source if has_path_object or are_paths(source) else []
