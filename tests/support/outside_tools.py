"""What many tests share: outside programs, a small corpus, training and the command line."""

import importlib
import os
import random
import warnings
from pathlib import Path

import pyarrow as pa
import pytest
from click.testing import CliRunner

import daskmaxent
from daskmaxent.cli import app

EXAMPLES = Path(__file__).parents[2] / "examples"
QUOTES = EXAMPLES / "quotes.automaton"


def require(is_there, what):
    """CI installs everything, so only elsewhere is something missing a reason to skip."""
    if not is_there:
        if os.environ.get("CI"):
            pytest.fail(f"CI needs {what}")
        pytest.skip(f"this needs {what}", allow_module_level=True)


def outside_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        require(False, f"the module {name}")


def topical_table(seed, documents=24):
    """Return a table with two topics that share most of their words."""
    rng = random.Random(seed)
    shared = ["the", "a", "of", "and", "is", "café", "語", '"', "<unk>", "007"]
    topic_words = {"pets": ["cat", "dog", "vet"], "cars": ["car", "tyre", "fuel"]}
    rows = []
    for document in range(documents):
        topic = list(topic_words)[document % 2]
        words = shared[:3] + topic_words[topic] + shared[3:]
        for _ in range(8):
            text = rng.choices(words, [1 / (2 + n) for n in range(len(words))], k=rng.randint(1, 9))
            rows.append({"doc": f"d{document}", "topic": topic, "text": " ".join(text)})
    return pa.Table.from_pylist(rows)


def trained(source, folder, **options):
    with warnings.catch_warnings(action="ignore"):
        return daskmaxent.train(source, folder, **options)


def command(*arguments):
    """Return the output of a command, run in this process. An InputError is raised."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def no_warning():
    return warnings.catch_warnings(action="error", category=daskmaxent.InputWarning)


def arpa_entries(path):
    """Return {n-gram: (log10, back-off)}, split at ASCII white space as decoders do."""
    rows = (line.split("\t") for line in Path(path).read_bytes().decode().split("\n"))
    return {tuple(row[1].split(" ")): (float(row[0]), float(*row[2:])) for row in rows if row[1:]}
