"""Text that can be read, but would train a useless model. Each message follows the file's name."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

from daskmaxent.corpus.tables.column_spec import ColumnSpec, positions_of
from daskmaxent.corpus.words import NOT_WORDS, split_at_spaces

LOOKS_LIKE_A_TABLE = (
    "looks like a table but is read as plain text, with every column as words. To read one "
    "column, give the file a header and a name that ends in .tsv, .csv or .jsonl."
)
_WEIGH_ROWS = "To train with the counts, name their column in a table with --weight-column"
COUNT_COLUMNS = (
    *("count", "counts", "cnt", "freq", "frequency", "frequencies", "occurrences", "weight"),
    *("weights", "times", "match_count", "ngram_count", "query_count", "num_occurrences"),
)
_SAMPLE_BYTES, _SAMPLE_LINES, _NEARLY_ALL = 1 << 14, 200, 0.9
_NUMBER = r"(?P<count>[0-9]+(?:\.[0-9]+)?)"
_COUNT_LAST = re.compile(rf"(?P<text>.*?\S)(?P<gap>[,;|]\s*|\s+){_NUMBER}")
_COUNT_FIRST = re.compile(rf"{_NUMBER}(?P<gap>[,;|]\s*|\s+)(?P<text>.*)")
_GLUED_MARKER = re.compile(r"(?i)</?s>\S|\S</?s>")
_IDEOGRAPH = re.compile("[\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]")
_UNSPACED_LETTER = re.compile("[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]")  # Thai to Khmer
# Controls, spaces, and accents that composing merges with others.
_NO_WORD_ALONE = re.compile("[\x1c-\x1f\x7f-\xa0\u0340\u0341\u0343\u0344\u0374\u037e\u0387]")


def header_doubts(header: Sequence[str], read: Iterable[str]) -> Iterator[str]:
    """`read` names the columns that are used."""
    used = {at for name in read for at in positions_of(ColumnSpec(name, False), header)}
    names = (*COUNT_COLUMNS, *["n"] * (len(header) == 2))
    found = {at for name in names for at in positions_of(ColumnSpec(name, False), header)}
    for position in sorted(found - used)[:1]:
        yield (
            f"has a column of counts, {header[position]!r}, which is not read: every row counts "
            f"once. {_WEIGH_ROWS}."
        )


def _sample_lines(text: bytes) -> list[str]:
    """The first lines that are not blank."""
    *whole, cut = text[:_SAMPLE_BYTES].split(b"\n")
    lines = [line.strip() for line in whole or [cut] if line.strip()][:_SAMPLE_LINES]
    return [line.decode(errors="ignore") for line in lines]


def layout_doubt(text: bytes) -> str | None:
    """Whether plain text has fields that are no words."""
    if len(set(lines := _sample_lines(text))) < 2:
        return None
    if _has_counts(lines, _COUNT_LAST, -1):
        return (
            f"seems to have a column of counts, which would be read as words. {_WEIGH_ROWS}; or if "
            "the lines are n-grams, give --counts."
        )
    tabs = {line.count("\t") for line in lines}
    is_table = len(lines) > 2 and len(tabs) == 1 and tabs != {0}
    if is_table and tabs != {1}:
        return LOOKS_LIKE_A_TABLE
    if _has_counts(lines, _COUNT_FIRST, 0):
        return (
            f"seems to start each line with a count, which would be read as a word. {_WEIGH_ROWS}. "
            "If the numbers are ids, pass --utterance-ids."
        )
    fields = [line.split() or [""] for line in lines]
    if _are_ids([each[0] for each in fields], [each[1:] for each in fields]):
        return (
            f"seems to start each line with an id, such as {fields[0][0][:40]!r}, which would be "
            "read as a word. Pass --utterance-ids, as for Kaldi's `text`."
        )
    lasts = [each[-1] for each in fields]
    is_bracketed = _nearly_all(re.fullmatch(r"\(.+\)", last) for last in lasts)
    if is_bracketed and _are_ids(lasts, [each[:-1] for each in fields]):
        return (
            f"seems to end each line with an id, such as {lasts[0][:40]!r}, which would be read as "
            "a word. Remove the ids."
        )
    return LOOKS_LIKE_A_TABLE if is_table else None


def missing_ids_doubt(text: bytes) -> str | None:
    """Whether --utterance-ids was given for text that has none."""
    firsts = [field for line in _sample_lines(text) for field in line.split()[:1]]
    if len(set(firsts)) < _NEARLY_ALL * len(firsts) and _nearly_all(map(str.isalpha, firsts)):
        return (
            f"seems to have no ids, so --utterance-ids drops its first words, such as "
            f"{firsts[0][:40]!r}. Leave the option out."
        )
    return None


def word_doubts(text: bytes, verbatim: bool) -> Iterator[str]:
    """Whether the text would be cut into the wrong words."""
    lines = _sample_lines(text)
    glued = [line for line in lines if _GLUED_MARKER.search(line)]
    if 4 * len(glued) > len(lines):
        yield (
            f"has sentence markers glued to words, as in {glued[0][:40]!r}, which makes them part "
            "of the word. Put spaces around <s> and </s>, or remove them."
        )
    words = [word for word in split_at_spaces("\n".join(lines), verbatim) if word not in NOT_WORDS]
    is_word_list = len(set(lines)) >= max(20, _NEARLY_ALL * len(lines))
    if _is_unspaced(words, _IDEOGRAPH, 4) or _is_unspaced(words, _UNSPACED_LETTER, 12):
        yield (
            "seems to have no spaces between its words, so each line or phrase is read as one "
            "word. Segment it into words first, or put spaces between the characters."
        )
    elif is_word_list and len(words) == len(lines) and not all(map(str.isdecimal, words)):
        yield (
            "has no spaces, so each line is read as one word. Put one sentence on each line, with "
            "spaces between its words; a list of words goes to --vocab."
        )
    written = [each for line in lines for each in split_at_spaces(line, verbatim=True)]
    odd = next(filter(_NO_WORD_ALONE.fullmatch, written), None)
    if odd and not verbatim and _nearly_all(len(each) == 1 for each in written):
        yield (
            f"looks like token ids written as characters, such as U+{ord(odd):04X}. Some would be "
            "lost as white space or merged with others. Train with --verbatim."
        )


def _nearly_all(tests: Iterable[object]) -> bool:
    results = list(map(bool, tests))
    return sum(results) >= _NEARLY_ALL * len(results) > 0


def _has_counts(lines: list[str], layout: re.Pattern[str], nearest: int) -> bool:
    rows = [row for line in lines if (row := layout.fullmatch(line))]
    counts = [float(row["count"]) for row in rows]
    if len(rows) < max(3, min(_NEARLY_ALL * len(lines), len(lines) - 1)) or min(counts) == 0:
        return False
    is_numbering = all(a < b for a, b in pairwise(counts))
    is_spaced = all(row["gap"] == " " for row in rows)
    if is_numbering and (is_spaced or nearest == 0):
        return False
    beside = (row["text"].split()[nearest] if is_spaced else row["text"] for row in rows)
    return 2 * sum(any(map(str.isalpha, text)) for text in beside) > len(rows)


def _shape(word: str) -> str:
    return re.sub(r"[0-9]+", "0", re.sub(r"[^\W\d_]+", "a", word))


def _are_ids(fields: list[str], others: list[list[str]]) -> bool:
    """Distinct, with digits or underscores, and shaped unlike the words."""
    if len(set(fields)) < _NEARLY_ALL * len(fields):
        return False
    if not _nearly_all(re.search("[0-9_]", field) for field in fields):
        return False
    shapes, words = set(map(_shape, fields)), list(chain(*others))
    return 5 * sum(_shape(word) in shapes for word in words) < len(words)


def _is_unspaced(words: list[str], letter: re.Pattern[str], longest_mean: int) -> bool:
    lengths = [length for word in words if (length := len(letter.findall(word)))]
    is_main_script = 4 * sum(lengths) > sum(map(len, words))
    return is_main_script and sum(lengths) >= longest_mean * len(lengths)
