"""Outside readers, small corpora and the command line, for the export and decoding tests."""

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

EXAMPLES = Path(__file__).parents[1] / "examples"
QUOTES = EXAMPLES / "quotes.automaton"


def outside_module(name):
    """These need a compiler to install, so only CI insists on them."""
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


def topical_table(seed, documents=24):
    """Two topics that share most of their words."""
    rng = random.Random(seed)
    shared = ["the", "a", "of", "and", "is", "café", "語", '"', "<unk>", "007"]
    own = {"pets": ["cat", "dog", "vet"], "cars": ["car", "tyre", "fuel"]}
    rows = []
    for document in range(documents):
        topic = list(own)[document % 2]
        words = shared[:3] + own[topic] + shared[3:]
        for _ in range(8):
            text = rng.choices(words, [1 / (2 + n) for n in range(len(words))], k=rng.randint(1, 9))
            rows.append({"doc": f"d{document}", "topic": topic, "text": " ".join(text)})
    return pa.Table.from_pylist(rows)


def trained(source, folder, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return daskmaxent.train(source, folder, **options)


def command(*arguments):
    """Run in this process. An InputError is raised, not printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
