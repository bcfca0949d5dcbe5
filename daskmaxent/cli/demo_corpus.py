"""Topic-labelled text that needs no download: the docstrings of Python's standard library."""

import ast
import re
import sysconfig
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from daskmaxent.errors import InputError

_SKIPPED = {"site-packages", "dist-packages", "test", "tests", "idle_test", "__pycache__"}
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
_SENTENCE_END = re.compile(r"(?<=[.!?:])\s+|\n\s*\n")
_WORD = re.compile(r"[a-z][a-z']*")
_DOCSTRINGS_A_DOCUMENT = 12
_LEAST_TOPIC_WORDS = 1500
_HELD_OUT_EVERY = 10


class Row(NamedTuple):
    doc: str
    topic: str
    text: str


def _docstrings(node: ast.AST) -> Iterator[str]:
    if isinstance(node, _DOCUMENTED):
        if text := ast.get_docstring(node):
            yield text
        for child in node.body:
            yield from _docstrings(child)


def _rows(library: Path) -> Iterator[Row]:
    tops = sorted(top for top in library.iterdir() if top.name not in _SKIPPED)
    for path in (each for top in tops for each in sorted([top, *top.glob("**/*.py")])):
        parts = path.relative_to(library).parts
        if path.suffix != ".py" or _SKIPPED.intersection(parts):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                module = ast.parse(path.read_bytes())
        except (OSError, SyntaxError, ValueError):
            continue
        for number, docstring in enumerate(_docstrings(module)):
            doc = f"{'/'.join(parts)}:{number // _DOCSTRINGS_A_DOCUMENT}"
            for sentence in _SENTENCE_END.split(docstring.lower()):
                if words := _WORD.findall(sentence):
                    yield Row(doc, parts[0].removesuffix(".py").strip("_"), " ".join(words))


def training_and_held_out() -> tuple[list[Row], list[Row]]:
    """A package is a topic, and a dozen consecutive docstrings are a document."""
    library = Path(sysconfig.get_path("stdlib"))
    rows = list(_rows(library))
    sizes: Counter[str] = Counter()
    for row in rows:
        sizes[row.topic] += row.text.count(" ") + 1
    rows = [row for row in rows if sizes[row.topic] >= _LEAST_TOPIC_WORDS]
    if not rows:
        raise InputError(f"The demo needs the standard library's source, and {library} has none.")
    held_out = set(list(dict.fromkeys(row.doc for row in rows))[1::_HELD_OUT_EVERY])
    return [r for r in rows if r.doc not in held_out], [r for r in rows if r.doc in held_out]


def write_table(path: Path, rows: list[Row]) -> None:
    lines = ("\t".join(row) + "\n" for row in [Row._fields, *rows])
    path.write_text("".join(lines), encoding="utf-8")
