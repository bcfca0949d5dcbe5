"""The file of `--vocab`: a word a line, a symbol table, a delimited table, or JSON."""

import json
import re
from collections.abc import Iterator
from typing import Any

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables.column_spec import ColumnSpec, positions_of
from daskmaxent.corpus.tables.csv_dialect import cells_of
from daskmaxent.corpus.tables.values import bad_value, value_as_text
from daskmaxent.corpus.words import NOT_WORDS, split_at_spaces, white_space
from daskmaxent.errors import InputError
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.inputs import display_name, format_suffix

_NUMBER = re.compile(r"[-+]?[0-9][0-9,]*\.?[0-9]*([eE][-+]?[0-9]+)?")
_WORD_COLUMNS = ("word", "words", "token", "tokens", "term", "piece", "symbol", "text", "unigram")
_WORD_KEYS = ("model", "vocab", "vocabulary", "words", "tokens", "labels", "itos", "stoi")
_Entries = list[tuple[str, str]]
"""Each word's place in the file, and the word."""


def read_word_list(path: str, encoding: str | None, verbatim: bool) -> list[str]:
    """The words as written."""
    name, text = display_name(path), read_text(path, encoding, verbatim=verbatim)
    lines = [
        (f"line {number}", stripped)
        for number, line in enumerate(text.split("\n"), 1)
        if (stripped := line.strip(white_space(verbatim)))
    ]
    words = []
    for place, entry in _json_entries(text, lines, name) or _table_entries(lines, name, verbatim):
        if len(fields := split_at_spaces(entry, verbatim)) > 1:
            raise InputError(
                f"{name}, {place}: {entry[:60]!r} is not one word. A vocabulary has one word on "
                "each line, alone or beside numbers."
            )
        if len(entry) > limits.MAX_WORD_CHARACTERS:
            raise InputError(f"{name}, {place}: {limits.long_word(entry)}")
        words += fields
    if NOT_WORDS.issuperset(words):
        raise InputError(f"{name}: the vocabulary is empty. Put one word on each line.")
    return words


def _json_entries(text: str, lines: _Entries, name: str) -> _Entries:
    is_named = format_suffix(name) in (".json", ".jsonl", ".ndjson")
    if not (is_named or text.lstrip().startswith(("{", "["))):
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
        raise InputError(f"{name}: a word {bad_value(error)}") from error
    except (ValueError, RecursionError) as error:
        if not is_named:  # A plain list may start with [PAD].
            return []
        raise InputError(
            f"{name}: this is no vocabulary in JSON ({error}). Write a list of words, or an object "
            "with the words as keys."
        ) from error
    return [(f"entry {number}", word) for number, word in enumerate(words, 1)] or [("", "")]


def _json_words(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for entry in value:  # A word, [word, score] or {"word": word, ...}.
            if isinstance(entry, dict):
                named = [entry[key] for key in _WORD_COLUMNS if key in entry]
                entry = named or list(entry.values())
            if isinstance(entry, list):
                entry = next((each for each in entry if isinstance(each, str)), entry)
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
    """Whether this is a tokenizer's list of words, and not what a lexicon says of one word."""
    is_lexicon = len(outer) > 3 and len(set(map(type, outer.values()))) == 1
    return isinstance(inner, dict | list) and not is_lexicon


def _table_entries(lines: _Entries, name: str, verbatim: bool) -> _Entries:
    if lines and re.fullmatch("sep=[,;|]", lines[0][1]):  # Excel's note of the delimiter.
        lines = lines[1:]
    places, texts = [place for place, _ in lines], [text for _, text in lines]
    for delimiter in "\t,;|":
        if texts and all(delimiter in text for text in texts):
            rows = _delimited_rows(texts, delimiter, verbatim)
            if words := _word_column(rows, verbatim):
                return list(zip(places[-len(words) :], words, strict=True))
            if len(rows) == 1 and delimiter == "," and sum(map(bool, rows[0])) > 1:
                return [(places[0], word) for word in rows[0]]
    is_table = format_suffix(name) in (".csv", ".tsv", ".tab")
    if is_table:  # Of one column, in which a comma is quoted.
        texts = [cells_of(f"{text}\n".encode(), b"\0")[0] for text in texts]
    rows = [split_at_spaces(text, verbatim) for text in texts]
    has_header = len(rows) > 1 and _named_column(rows[0]) is not None
    first = int(has_header and (is_table or len(rows[0]) > 1))
    # `uniq -c` puts the count first.
    wide = [row for row in rows[first:] if len(row) > 1]
    is_count_first = all(_NUMBER.fullmatch(row[0]) for row in wide) and not all(
        _NUMBER.fullmatch(row[-1]) for row in wide
    )
    entries = []
    for place, text, row in zip(places[first:], texts[first:], rows[first:], strict=True):
        word, *others = (row[::-1] if is_count_first else row) or [""]
        entries.append((place, word if all(map(_NUMBER.fullmatch, others)) else text))
    return entries


def _delimited_rows(texts: list[str], delimiter: str, verbatim: bool) -> list[list[str]]:
    rows = [cells_of(f"{text}\n".encode(), delimiter.encode()) for text in texts]
    width = min(map(len, rows))
    for index, row in enumerate(rows):
        if len(row) > width > 1:  # The word holds the delimiter, without quotes.
            is_last = _NUMBER.fullmatch(row[0]) and not _NUMBER.fullmatch(row[-1])
            row = (str.split if is_last else str.rsplit)(texts[index], delimiter, width - 1)
        rows[index] = [cell.strip(white_space(verbatim)) for cell in row]
    return rows


def _named_column(header: list[str]) -> int | None:
    if any(map(_NUMBER.fullmatch, header)):
        return None
    found = (at for name in _WORD_COLUMNS for at in positions_of(ColumnSpec(name, False), header))
    return next(found, None)


def _word_column(rows: list[list[str]], verbatim: bool) -> list[str]:
    """The column that a header names, or the only one that is not all numbers."""
    header, body = rows[0], rows[1:]
    if min(map(len, rows)) < 2:
        return []
    if (named := _named_column(header)) is not None:
        return [row[named] for row in body]
    body = body if body and not any(map(_NUMBER.fullmatch, header)) else rows
    columns = zip(*body, strict=False)
    worded = [cells for cells in columns if not all(map(_NUMBER.fullmatch, filter(None, cells)))]
    is_plain = len(worded) == 1 and all(
        len(split_at_spaces(cell, verbatim)) < 2 for cell in worded[0]
    )
    return list(worded[0]) if is_plain and any(map(_NUMBER.fullmatch, body[0])) else []
