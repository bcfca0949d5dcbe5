"""Any source of a corpus to a stream of text blocks."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import count, islice
from typing import Any

from daskmaxent.corpus import limits
from daskmaxent.corpus.blocks import TextBlock, pack_blocks
from daskmaxent.corpus.columns import Column, positions_of
from daskmaxent.corpus.decoding import Lines, count_lines, unify_line_ends
from daskmaxent.corpus.documents import ColumnNames, TableReader
from daskmaxent.corpus.formats import read_corpus_file
from daskmaxent.corpus.frames import is_frame, read_frame
from daskmaxent.corpus.locations import (
    STANDARD_INPUT,
    Paths,
    are_paths,
    display_name,
    find_files,
    format_suffix,
)
from daskmaxent.corpus.streams import open_stream
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.read_options import ReadOptions

_SENTENCES_AT_ONCE = 4096
_MAX_WARNINGS = 5


def read_blocks(
    source: Any,
    options: ReadOptions,
    *,
    block_bytes: int = 4 << 20,
    documents_matter: bool = True,
    topics_matter: bool = True,
) -> Iterator[TextBlock]:
    """The corpus in blocks of about `block_bytes`, which may end inside a document.

    A missing file fails at the call, and anything else as the blocks are drawn.
    """
    text = Column(options.text_column or "text", True, "--text-column")
    doc = _label_column("doc", options.doc_column, text)
    topic = _label_column("topic", options.topic_column, text) if topics_matter else None
    columns = [column for column in (text, doc, topic) if column]
    names = ColumnNames(text.name, doc.name if doc else None, topic.name if topic else None)
    tables = TableReader(names, documents_matter)
    if (paths := _paths_in(source)) is not None:
        pieces = _file_pieces(find_files(paths), columns, options, tables)
    elif is_frame(source):
        pieces = tables.pieces(read_frame(source, columns, "the table"), "the table")
    elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
        pieces = _sentence_pieces(iter(source))
    else:
        raise InputError(
            f"A corpus cannot be read from a value of type {type(source).__name__}. Pass paths, a "
            "list of sentences, an Arrow table or a data frame."
        )
    return pack_blocks(pieces, block_bytes)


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


def _file_pieces(
    files: list[str], columns: list[Column], options: ReadOptions, tables: TableReader
) -> Iterator[TextBlock]:
    names_column = bool(options.text_column or options.doc_column or options.topic_column)
    has_text = False
    doubts = count()

    def warn(message: str) -> None:
        if next(doubts) < _MAX_WARNINGS:  # a folder may hold a million such files
            warnings.warn(message, InputWarning, stacklevel=2)

    for path in files:
        # A pipe has no name to tell its format by.
        is_pipe = path == STANDARD_INPUT or (path.startswith("/dev/") and not format_suffix(path))
        with open_stream(path) as stream:
            rows, lines = read_corpus_file(
                stream, columns, options.encoding, warn, expects_table=names_column or is_pipe
            )
            if rows is None:
                tables.last_document = ""
                pieces = _plain_pieces(lines or (), stream.name)
            else:
                pieces = tables.pieces(rows, stream.name)
            for piece in pieces:
                has_text = has_text or not piece.text.isspace()
                yield piece
    if len(files) == 1 and not has_text:
        raise InputError(
            f"{display_name(files[0])}: it is empty: there are no sentences in it. "
            "Name a file that holds text."
        )


def _plain_pieces(chunks: Iterable[Lines], name: str) -> Iterator[TextBlock]:
    for chunk in chunks:
        _check_words(chunk, name)
        yield TextBlock.plain(chunk.text, starts_document=chunk.first_line == 1)


def _check_words(chunk: Lines, name: str) -> None:
    limits.check_word_lengths(
        chunk.text,
        lambda offset: f"{name}, line {chunk.first_line + count_lines(chunk.text[:offset])}",
    )


def _sentence_pieces(sentences: Iterator[Any]) -> Iterator[TextBlock]:
    first = 1
    while batch := list(islice(sentences, _SENTENCES_AT_ONCE)):
        lines = [_as_line(sentence, number) for number, sentence in enumerate(batch, first)]
        yield TextBlock.plain(b"\n".join([*lines, b""]), starts_document=first == 1)
        first += len(batch)


def _as_line(sentence: Any, number: int) -> bytes:
    if not isinstance(sentence, str):
        raise InputError(
            f"Sentence {number} is of type {type(sentence).__name__}, not a string. Pass each "
            "sentence as one string, with spaces between its words, and paths in a list."
        )
    try:
        # `readlines` leaves each line's end on it.
        line = unify_line_ends(sentence.encode()).removesuffix(b"\n")
    except UnicodeEncodeError as error:
        raise InputError(
            f"Sentence {number} is not valid Unicode. Decode its source with the right encoding."
        ) from error
    if b"\0" in line:
        raise InputError(f"Sentence {number} holds a NUL character. Remove it.")
    if len(line) > limits.MAX_WORD_CHARACTERS:
        if len(line) > limits.MAX_LINE_BYTES:
            raise limits.long_line_error(f"Sentence {number}")
        limits.check_word_lengths(line, lambda _: f"Sentence {number}")
    return line
