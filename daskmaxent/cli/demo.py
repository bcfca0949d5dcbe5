"""Topic-labelled text that needs no download: the docstrings of Python's standard library.

`demo`.
"""

import ast
import re
import sysconfig
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.api import train
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.options import RuntimeOptions
from daskmaxent.util.progress import Progress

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


_MODELS: dict[str, dict[str, Any]] = {
    "trigram without topics": {"topic_words": 0},
    "trigram with topics": {},
    "with topics and triggers": {"triggers": True},
}
_TOPICS_SHOWN = 8


def demo(where: RuntimeOptions) -> None:
    """Unless told where, it starts two local workers."""
    if (where.workers, where.scheduler, where.cluster) == (None, None, None):
        where.workers = 2
    progress, lines = Progress(shown=True), []
    progress.note("Collecting the docstrings of Python's standard library")
    training, held_out = training_and_held_out()
    with tempfile.TemporaryDirectory(prefix="daskmaxent-demo-") as name:
        folder = Path(name, "model")
        for title, options in _MODELS.items():
            progress.note(f"Model: {title}")
            model = train(training, folder, progress=True, **options, **vars(where))
            result = model.evaluate(held_out)
            lines.append(f"  {title:<26}perplexity {result.perplexity:.2f}")
        sections = StoredModel.open(folder).report_sections()
    words = model.info()["corpus"]["words"]
    print(f"\nTrained on {words:,} words of docstrings; the package is the topic.")
    print(f"On {result.words:,} held-out words, with the topic predicted from earlier words:")
    print("\n".join(lines))
    print(f"\nTop words of {_TOPICS_SHOWN} of the {len(model.topics)} topics:")
    lists = {k: v for section in sections for k, v in section.word_lists.items()}
    for topic, _ in Counter(training["topic"].to_pylist()).most_common(_TOPICS_SHOWN):
        print(f"  {topic:<16}{' '.join(lists[topic][:8])}")
