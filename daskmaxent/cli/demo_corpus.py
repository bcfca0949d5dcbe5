"""Topic-labelled text that needs no download: the docstrings of Python's standard library."""

import ast
import re
import sysconfig
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.errors import InputError

_SKIPPED = {"site-packages", "dist-packages", "test", "tests", "idle_test", "__pycache__"}
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
_SENTENCE_END = re.compile(r"(?<=[.!?:])\s+|\n\s*\n")
_WORD = re.compile(r"[a-z][a-z']*")
_DOCSTRINGS_A_DOCUMENT = 12
_LEAST_TOPIC_WORDS = 1500
_HELD_OUT_EVERY = 10


def _docstrings(node: ast.AST) -> Iterator[str]:
    if isinstance(node, _DOCUMENTED):
        if text := ast.get_docstring(node):
            yield text
        for child in node.body:
            yield from _docstrings(child)


def _rows(library: Path) -> Iterator[dict[str, str]]:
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
        topic = parts[0].removesuffix(".py").strip("_")
        for number, docstring in enumerate(_docstrings(module)):
            doc = f"{'/'.join(parts)}:{number // _DOCSTRINGS_A_DOCUMENT}"
            for sentence in _SENTENCE_END.split(docstring.lower()):
                if words := _WORD.findall(sentence):
                    yield {"doc": doc, "topic": topic, "text": " ".join(words)}


def training_and_held_out() -> tuple[pa.Table, pa.Table]:
    """A package is a topic, and a dozen consecutive docstrings are a document."""
    library = Path(sysconfig.get_path("stdlib"))
    rows = list(_rows(library))
    sizes = Counter(row["topic"] for row in rows for _ in row["text"].split())
    if not (rows := [row for row in rows if sizes[row["topic"]] >= _LEAST_TOPIC_WORDS]):
        raise InputError(f"The demo needs the standard library's source, and {library} has none.")
    table = pa.Table.from_pylist(rows)
    is_held_out = pc.is_in(table["doc"], table["doc"].unique()[1::_HELD_OUT_EVERY])
    return table.filter(pc.invert(is_held_out)), table.filter(is_held_out)
