"""The `demo` command. Its text needs no download: it is the standard library's docstrings."""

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

_SKIPPED_FOLDERS = {"site-packages", "dist-packages", "test", "tests", "idle_test", "__pycache__"}
_DOCUMENTED_NODES = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
_SENTENCE_END = re.compile(r"(?<=[.!?:])\s+|\n\s*\n")
_WORD = re.compile(r"[a-z][a-z']*")
_DOCSTRINGS_PER_DOCUMENT = 12
_MIN_TOPIC_WORDS = 1500
_HELD_OUT_EVERY = 10
_TOPICS_SHOWN = 8
_WORDS_SHOWN = 8
_MODELS: dict[str, dict[str, Any]] = {
    "trigram without topics": {"topic_words": 0},
    "trigram with topics": {},
    "with topics and triggers": {"triggers": True},
}


def demo(runtime_options: RuntimeOptions) -> None:
    """Train three small models on the docstrings of Python's standard library, and compare them.

    This downloads nothing and keeps nothing. It starts two local Dask workers, unless a flag names
    a cluster to try out.
    """
    workers = (runtime_options.workers, runtime_options.scheduler, runtime_options.cluster)
    if workers == (None, None, None):
        runtime_options.workers = 2
    progress = Progress(shown=True)
    progress.note("Collecting the docstrings of Python's standard library")
    training, held_out = _training_and_held_out()
    lines = []
    with tempfile.TemporaryDirectory(prefix="daskmaxent-demo-") as scratch:
        folder = Path(scratch, "model")
        for title, options in _MODELS.items():
            progress.note(f"Model: {title}")
            model = train(training, folder, progress=True, **options, **vars(runtime_options))
            result = model.evaluate(held_out)
            lines.append(f"  {title:<26}perplexity {result.perplexity:.2f}")
        sections = StoredModel.open(folder).report_sections()

    words = model.info()["corpus"]["words"]
    print(f"\nTrained on {words:,} words of docstrings; the package is the topic.")
    print(f"On {result.words:,} held-out words, with the topic predicted from earlier words:")
    print("\n".join(lines))
    print(f"\nTop words of {_TOPICS_SHOWN} of the {len(model.topics)} topics:")
    top_words: dict[str, list[str]] = {}
    for section in sections:
        top_words.update(section.word_lists)
    for topic, _ in Counter(training["topic"].to_pylist()).most_common(_TOPICS_SHOWN):
        print(f"  {topic:<16}{' '.join(top_words[topic][:_WORDS_SHOWN])}")


def _training_and_held_out() -> tuple[pa.Table, pa.Table]:
    library = Path(sysconfig.get_path("stdlib"))
    rows = list(_sentence_rows(library))
    topic_sizes = Counter(row["topic"] for row in rows for _ in row["text"].split())
    rows = [row for row in rows if topic_sizes[row["topic"]] >= _MIN_TOPIC_WORDS]
    if not rows:
        raise InputError(f"The demo needs the standard library's source, and {library} has none.")
    table = pa.Table.from_pylist(rows)
    is_held_out = pc.is_in(table["doc"], table["doc"].unique()[1::_HELD_OUT_EVERY])
    return table.filter(pc.invert(is_held_out)), table.filter(is_held_out)


def _sentence_rows(library: Path) -> Iterator[dict[str, str]]:
    """Yield a row for each sentence. A package is a topic, and a few docstrings are a document."""
    packages = sorted(path for path in library.iterdir() if path.name not in _SKIPPED_FOLDERS)
    paths = (path for package in packages for path in sorted([package, *package.glob("**/*.py")]))
    for path in paths:
        parts = path.relative_to(library).parts
        if path.suffix != ".py" or _SKIPPED_FOLDERS.intersection(parts):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                module = ast.parse(path.read_bytes())
        except (OSError, SyntaxError, ValueError):
            continue
        topic = parts[0].removesuffix(".py").strip("_")
        for number, docstring in enumerate(_docstrings(module)):
            doc = f"{'/'.join(parts)}:{number // _DOCSTRINGS_PER_DOCUMENT}"
            for sentence in _SENTENCE_END.split(docstring.lower()):
                if words := _WORD.findall(sentence):
                    yield {"doc": doc, "topic": topic, "text": " ".join(words)}


def _docstrings(node: ast.AST) -> Iterator[str]:
    if isinstance(node, _DOCUMENTED_NODES):
        if text := ast.get_docstring(node):
            yield text
        for child in node.body:
            yield from _docstrings(child)
