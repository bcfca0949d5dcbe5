"""Reading the file of `--vocab`: a word a line, a symbol table, a delimited table, or JSON."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import find_column
from daskmaxent.corpus.tables.csv_dialect import DELIMITERS, split_cells
from daskmaxent.corpus.tables.detect_format import DELIMITED_SUFFIXES, JSON_SUFFIXES
from daskmaxent.corpus.tables.values import bad_value_message, value_as_text
from daskmaxent.corpus.words import NOT_WORDS, split_at_spaces, white_space
from daskmaxent.errors import InputError
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.inputs import display_name, format_suffix

_is_number = re.compile(r"[-+]?[0-9][0-9,]*\.?[0-9]*([eE][-+]?[0-9]+)?").fullmatch
_WORD_COLUMNS = ("word", "words", "token", "tokens", "term", "piece", "symbol", "text", "unigram")
_WORD_KEYS = ("model", "vocab", "vocabulary", "words", "tokens", "labels", "itos", "stoi")
_Entries = list[tuple[str, str]]
"""Pairs of a location in the file, such as "line 3", and the text there."""


def read_word_list(path: str, encoding: str | None, verbatim: bool) -> list[str]:
    """Return the words as the file writes them."""
    name = display_name(path)
    text = read_text(path, encoding, verbatim=verbatim)
    stripped = (line.strip(white_space(verbatim)) for line in text.split("\n"))
    lines = [(f"line {number}", line) for number, line in enumerate(stripped, 1) if line]
    entries = _json_entries(text, lines, name) or _table_entries(lines, name, verbatim)
    words = []
    for location, entry in entries:
        fields = split_at_spaces(entry, verbatim)
        if len(fields) > 1:
            raise InputError(
                f"{name}, {location}: {entry[:60]!r} is not one word. A vocabulary has one word on "
                "each line, alone or beside numbers."
            )
        if len(entry) > limits.MAX_WORD_CHARACTERS:
            raise InputError(f"{name}, {location}: {limits.long_word_message(entry)}")
        words += fields
    if NOT_WORDS.issuperset(words):
        raise InputError(f"{name}: the vocabulary is empty. Put one word on each line.")
    return words


def _json_entries(text: str, lines: _Entries, name: str) -> _Entries:
    """Return an empty list only if the file is not JSON."""
    has_json_suffix = format_suffix(name) in JSON_SUFFIXES
    if not (has_json_suffix or text.lstrip().startswith(("{", "["))):
        return []
    try:
        try:
            value = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            value = [json.loads(line) for _, line in lines]
        words = list(map(value_as_text, _json_words(value)))
    except UnicodeError as error:
        raise InputError(f"{name}: a word {bad_value_message(error)}") from error
    except (ValueError, RecursionError) as error:
        if not has_json_suffix:  # A plain list may start with [PAD].
            return []
        raise InputError(
            f"{name}: this is no vocabulary in JSON ({error}). Write a list of words, or an object "
            "with the words as keys."
        ) from error
    return [(f"entry {number}", word) for number, word in enumerate(words, 1)] or [("", "")]


def _json_words(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for entry in value:  # An entry is a word, [word, score] or {"word": word, ...}.
            if isinstance(entry, dict):
                named = [entry[key] for key in _WORD_COLUMNS if key in entry]
                entry = named or list(entry.values())
            if isinstance(entry, list):
                entry = next((item for item in entry if isinstance(item, str)), entry)
            yield entry
    elif not isinstance(value, dict):
        yield value
    elif inner := [value[key] for key in _WORD_KEYS if _holds_words(value.get(key), value)]:
        yield from _json_words(inner[0])
    elif all(key.isdecimal() and isinstance(word, str) for key, word in value.items()):
        yield from value.values()
    else:
        yield from value


def _holds_words(inner: Any, outer: dict[str, Any]) -> bool:
    """Tell a tokeniser's list of words from a lexicon's entry for a word such as "model"."""
    is_lexicon = len(outer) > 3 and len(set(map(type, outer.values()))) == 1
    return isinstance(inner, dict | list) and not is_lexicon


def _table_entries(lines: _Entries, name: str, verbatim: bool) -> _Entries:
    if lines and re.fullmatch("sep=[,;|]", lines[0][1]):  # Excel notes its delimiter so.
        lines = lines[1:]
    locations = [location for location, _ in lines]
    texts = [text for _, text in lines]
    # A word list seldom has a header, so its delimiter is the one that every line has.
    for delimiter in map(bytes.decode, DELIMITERS):
        if texts and all(delimiter in text for text in texts):
            rows = _split_rows(texts, delimiter, verbatim)
            if words := _word_column(rows, verbatim):
                return list(zip(locations[-len(words) :], words, strict=True))
            if len(rows) == 1 and delimiter == "," and sum(map(bool, rows[0])) > 1:
                return [(locations[0], word) for word in rows[0]]

    is_table = format_suffix(name) in DELIMITED_SUFFIXES
    if is_table:  # It has one column, in which a comma is quoted.
        texts = [split_cells(f"{text}\n".encode(), b"\0")[0] for text in texts]
    rows = [split_at_spaces(text, verbatim) for text in texts]
    if len(rows) > 1 and _named_column(rows[0]) is not None and (is_table or len(rows[0]) > 1):
        del locations[0], texts[0], rows[0]
    # `uniq -c` puts the count first.
    wide = [row for row in rows if len(row) > 1]
    is_count_first = _are_numbers(row[0] for row in wide)
    is_word_last = is_count_first and not _are_numbers(row[-1] for row in wide)
    entries = []
    for location, text, row in zip(locations, texts, rows, strict=True):
        word, *others = (row[::-1] if is_word_last else row) or [""]
        entries.append((location, word if _are_numbers(others) else text))
    return entries


def _are_numbers(cells: Iterable[str]) -> bool:
    return all(map(_is_number, cells))


def _split_rows(texts: list[str], delimiter: str, verbatim: bool) -> list[list[str]]:
    rows = [split_cells(f"{text}\n".encode(), delimiter.encode()) for text in texts]
    width = min(map(len, rows))
    for index, row in enumerate(rows):
        if len(row) > width > 1:  # The word holds the delimiter, without quotes.
            is_word_last = _is_number(row[0]) and not _is_number(row[-1])
            split = str.split if is_word_last else str.rsplit
            row = split(texts[index], delimiter, width - 1)
        rows[index] = [cell.strip(white_space(verbatim)) for cell in row]
    return rows


def _named_column(header: list[str]) -> int | None:
    """Return the position of the words, if this row is a header that names them."""
    if any(map(_is_number, header)):
        return None
    return next((at for name in _WORD_COLUMNS for at in find_column(name, header)), None)


def _word_column(rows: list[list[str]], verbatim: bool) -> list[str]:
    """Return the column that a header names, or the only one that is not all numbers."""
    if min(map(len, rows)) < 2:
        return []
    named = _named_column(rows[0])
    if named is not None:
        return [row[named] for row in rows[1:]]
    has_header = len(rows) > 1 and not any(map(_is_number, rows[0]))
    body = rows[1:] if has_header else rows
    columns = [cells for cells in zip(*body, strict=False) if not _are_numbers(filter(None, cells))]
    if len(columns) != 1 or not any(map(_is_number, body[0])):
        return []
    has_phrases = any(len(split_at_spaces(cell, verbatim)) > 1 for cell in columns[0])
    return [] if has_phrases else list(columns[0])
