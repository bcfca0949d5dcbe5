"""Text that the user named. It is opened once, by a command or by the API, and travels as this."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from daskmaxent.corpus.blocks import TextBlock, pack_blocks
from daskmaxent.corpus.frames import is_frame, read_frame
from daskmaxent.corpus.reading import Reader, sentence_lines
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.storage import files
from daskmaxent.storage.finding import are_paths, find_files
from daskmaxent.storage.folder import has_manifest, kind_of

BLOCK_BYTES = 4 << 20


class Corpus:
    def __init__(self, source: Any, options: ReadOptions, is_paths: bool = False) -> None:
        """`is_paths` says that a list of strings is no list of sentences."""
        self.options, self._source = options, source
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
        path = files.locate(self._paths[0])
        # Some web servers answer for every path.
        return path if has_manifest(path) and (not files.is_web(path) or kind_of(path)) else None

    def blocks(
        self, verbatim: bool = False, documents_matter: bool = True, topics_matter: bool = True
    ) -> Iterator[TextBlock]:
        """Blocks of about `BLOCK_BYTES`, which may end inside a document.

        A missing file fails at the call, and anything else as the blocks are drawn.
        """
        reader = Reader(self.options, verbatim, documents_matter, topics_matter)
        if self._paths:
            pieces = reader.files(find_files(self._paths))
        elif is_frame(self._source):
            rows = read_frame(self._source, reader.columns, "the table", reader.faults)
            pieces = reader.table(rows, "the table")
        else:
            pieces = reader.plain(sentence_lines(iter(self._source), reader.faults), "the text")

        def packed() -> Iterator[TextBlock]:
            yield from pack_blocks(pieces, BLOCK_BYTES, verbatim)
            reader.faults.report()

        return packed()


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
