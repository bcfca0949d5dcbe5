"""Warnings about text that can be read, but would train a useless model.

Each message is written to follow the file's name.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

from daskmaxent.corpus.tables.column_spec import find_column
from daskmaxent.corpus.words import NOT_WORDS, split_at_spaces

LOOKS_LIKE_A_TABLE = (
    "looks like a table but is read as plain text, with every column as words. To read one "
    "column, give the file a header and a name that ends in .tsv, .csv or .jsonl."
)
_WEIGHT_HINT = "To train with the counts, name their column in a table with --weight-column"
COUNT_COLUMNS = (
    *("count", "counts", "cnt", "freq", "frequency", "frequencies", "occurrences", "weight"),
    *("weights", "times", "match_count", "ngram_count", "query_count", "num_occurrences"),
)
_SAMPLE_BYTES = 1 << 14
_SAMPLE_LINES = 200
_NEARLY_ALL = 0.9
_COUNT = r"(?P<count>[0-9]+(?:\.[0-9]+)?)"
_COUNT_LAST = re.compile(rf"(?P<text>.*?\S)(?P<gap>[,;|]\s*|\s+){_COUNT}")
_COUNT_FIRST = re.compile(rf"{_COUNT}(?P<gap>[,;|]\s*|\s+)(?P<text>.*)")
_GLUED_MARKER = re.compile(r"(?i)</?s>\S|\S</?s>")
_IDEOGRAPH = re.compile("[\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]")
_THAI_TO_KHMER = re.compile("[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]")
_NEVER_A_WORD = re.compile("[\x1c-\x1f\x7f-\xa0\u0340\u0341\u0343\u0344\u0374\u037e\u0387]")
"""These are controls, spaces, and marks that normalising merges with other characters."""


def header_warning(header: Sequence[str], names_read: Iterable[str]) -> str | None:
    """Look for a column of counts that is not read."""
    count_names = (*COUNT_COLUMNS, "n") if len(header) == 2 else COUNT_COLUMNS
    unread = {position for name in count_names for position in find_column(name, header)}
    unread -= {position for name in names_read for position in find_column(name, header)}
    if not unread:
        return None
    return (
        f"has a column of counts, {header[min(unread)]!r}, which is not read: every row counts "
        f"once. {_WEIGHT_HINT}."
    )


def layout_warning(text: bytes) -> str | None:
    """Look in plain text for fields that are not words: counts, ids, or a table's columns."""
    lines = _sample_lines(text)
    if len(set(lines)) < 2:
        return None
    if _has_counts(lines, are_first=False):
        return (
            f"seems to have a column of counts, which would be read as words. {_WEIGHT_HINT}; or "
            "if the lines are n-grams, give --counts."
        )
    tab_counts = {line.count("\t") for line in lines}
    is_table = len(lines) > 2 and len(tab_counts) == 1 and tab_counts != {0}
    if is_table and tab_counts != {1}:
        return LOOKS_LIKE_A_TABLE
    if _has_counts(lines, are_first=True):
        return (
            f"seems to start each line with a count, which would be read as a word. "
            f"{_WEIGHT_HINT}. If the numbers are ids, pass --utterance-ids."
        )
    rows = [line.split() or [""] for line in lines]
    if _are_ids([row[0] for row in rows], [row[1:] for row in rows]):
        return (
            f"seems to start each line with an id, such as {rows[0][0][:40]!r}, which would be "
            "read as a word. Pass --utterance-ids, as for Kaldi's `text`."
        )
    last_fields = [row[-1] for row in rows]
    are_bracketed = _nearly_all(re.fullmatch(r"\(.+\)", field) for field in last_fields)
    if are_bracketed and _are_ids(last_fields, [row[:-1] for row in rows]):
        return (
            f"seems to end each line with an id, such as {last_fields[0][:40]!r}, which would be "
            "read as a word. Remove the ids."
        )
    return LOOKS_LIKE_A_TABLE if is_table else None


def missing_ids_warning(text: bytes) -> str | None:
    """Look for signs that `--utterance-ids` was given for text that has none."""
    ids = [field for line in _sample_lines(text) for field in line.split()[:1]]
    if len(set(ids)) < _NEARLY_ALL * len(ids) and _nearly_all(map(str.isalpha, ids)):
        return (
            f"seems to have no ids, so --utterance-ids drops its first words, such as "
            f"{ids[0][:40]!r}. Leave the option out."
        )
    return None


def word_warnings(text: bytes, verbatim: bool) -> Iterator[str]:
    """Look for signs that the text would be cut into the wrong words."""
    lines = _sample_lines(text)
    glued = [line for line in lines if _GLUED_MARKER.search(line)]
    if 4 * len(glued) > len(lines):
        yield (
            f"has sentence markers glued to words, as in {glued[0][:40]!r}, which makes them part "
            "of the word. Put spaces around <s> and </s>, or remove them."
        )
    words = [word for word in split_at_spaces("\n".join(lines), verbatim) if word not in NOT_WORDS]
    are_distinct = len(set(lines)) >= max(20, _NEARLY_ALL * len(lines))
    if _is_unspaced(words, _IDEOGRAPH, 4) or _is_unspaced(words, _THAI_TO_KHMER, 12):
        yield (
            "seems to have no spaces between its words, so each line or phrase is read as one "
            "word. Segment it into words first, or put spaces between the characters."
        )
    elif are_distinct and len(words) == len(lines) and not all(map(str.isdecimal, words)):
        yield (
            "has no spaces, so each line is read as one word. Put one sentence on each line, with "
            "spaces between its words; a list of words goes to --vocab."
        )
    fields = [field for line in lines for field in split_at_spaces(line, verbatim=True)]
    example = next(filter(_NEVER_A_WORD.fullmatch, fields), None)
    if example and not verbatim and _nearly_all(len(field) == 1 for field in fields):
        yield (
            f"looks like token ids written as characters, such as U+{ord(example):04X}. Some would "
            "be lost as white space or merged with others. Train with --verbatim."
        )


def _sample_lines(text: bytes) -> list[str]:
    """Return the first lines that are not blank."""
    *whole_lines, cut_line = text[:_SAMPLE_BYTES].split(b"\n")
    lines = [line.strip() for line in whole_lines or [cut_line] if line.strip()]
    return [line.decode(errors="ignore") for line in lines[:_SAMPLE_LINES]]


def _nearly_all(tests: Iterable[object]) -> bool:
    results = list(map(bool, tests))
    return sum(results) >= _NEARLY_ALL * len(results) > 0


def _has_counts(lines: list[str], are_first: bool) -> bool:
    """Return whether nearly every line has a count at one end, and most have a word beside it."""
    pattern = _COUNT_FIRST if are_first else _COUNT_LAST
    rows = list(filter(None, map(pattern.fullmatch, lines)))
    counts = [float(row["count"]) for row in rows]
    if len(rows) < max(3, min(_NEARLY_ALL * len(lines), len(lines) - 1)) or min(counts) == 0:
        return False
    is_numbering = all(before < after for before, after in pairwise(counts))
    is_spaced = all(row["gap"] == " " for row in rows)
    if is_numbering and (is_spaced or are_first):
        return False
    nearest = 0 if are_first else -1
    neighbours = (row["text"].split()[nearest] if is_spaced else row["text"] for row in rows)
    return 2 * sum(any(map(str.isalpha, text)) for text in neighbours) > len(rows)


def _shape(word: str) -> str:
    """Reduce each run of letters to "a", and each run of digits to "0"."""
    return re.sub(r"[0-9]+", "0", re.sub(r"[^\W\d_]+", "a", word))


def _are_ids(fields: list[str], sentences: list[list[str]]) -> bool:
    """Ids are distinct, have digits or underscores, and are shaped unlike the sentences' words."""
    if len(set(fields)) < _NEARLY_ALL * len(fields):
        return False
    if not _nearly_all(re.search("[0-9_]", field) for field in fields):
        return False
    shapes = set(map(_shape, fields))
    words = list(chain.from_iterable(sentences))
    return 5 * sum(_shape(word) in shapes for word in words) < len(words)


def _is_unspaced(words: list[str], letter: re.Pattern[str], min_mean_length: int) -> bool:
    """Return whether much of the text is in this script, in runs that are too long to be words."""
    lengths = [length for word in words if (length := len(letter.findall(word)))]
    is_main_script = 4 * sum(lengths) > sum(map(len, words))
    return is_main_script and sum(lengths) >= min_mean_length * len(lengths)
