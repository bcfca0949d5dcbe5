"""Every `sh` and `python` block of the manual runs, page by page, on small files.

A `text` block straight after one is its output.
"""

import re
import runpy
import shutil
import sys

import dask.config
import numpy as np
import pytest
from manual import ROOT, examples, run_example

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUN_HERE = [page for page in PAGES if examples(page) and page.name != "speech.md"]
"""tests/adapters runs that page, which needs the decoders."""
TUTORIAL_PYTHON = 3, 11, 7
"""The tutorial's corpus is this version's language reference."""
TOPICS = {"music": "piano song band", "pets": "dog cat vet", "cars": "engine road drive"}


def assert_same_output(printed, shown):
    """Another processor may round a model's last digits otherwise."""
    number = r"-?\d+\.\d+"
    assert re.sub(number, "", printed) == re.sub(number, "", shown)
    found, expected = (list(map(float, re.findall(number, text))) for text in (printed, shown))
    assert found == pytest.approx(expected, rel=0.02)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def write_corpus(folder, name, documents):
    random, rows, lines = np.random.default_rng(documents), ["doc\ttopic\ttext"], []
    for doc in range(documents):
        topic = list(TOPICS)[doc % 3]
        words = f"i you the a like think it is do know ( ) {TOPICS[topic]}".split()
        sentences = [" ".join(random.choice(words, random.integers(2, 9))) for _ in range(8)]
        rows += [f"{doc}\t{topic}\t{sentence}" for sentence in sentences]
        lines += [*sentences, ""]
    (folder / f"{name}.tsv").write_text("\n".join(rows) + "\n")
    (folder / f"{name}.txt").write_text("\n".join(lines))


@pytest.mark.clusters
@pytest.mark.parametrize("page", RUN_HERE, ids=lambda p: p.name)
def test_examples_run(page, tmp_path):
    for name, documents in {"train": 30, "dev": 6, "test": 9}.items():
        write_corpus(tmp_path, name, documents)
    for folder in ("examples", "cluster_configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for language, code, output in examples(page):
        printed = run_example(language, code, tmp_path)
        if output and sys.version_info[:3] == TUTORIAL_PYTHON:
            assert_same_output(printed, output)


def test_dask_takes_the_workers_settings_as_the_manual_writes_them(tmp_path):
    page = (ROOT / "docs" / "clusters.md").read_text("utf-8")
    [settings] = re.findall(r"^```yaml\n(.*?)^```$", page, re.M | re.S)
    (tmp_path / "memory.yaml").write_text(settings)
    config = dask.config.collect([str(tmp_path)], env={})
    environment = dask.config.get("distributed.nanny.pre-spawn-environ", config=config)
    assert set(environment) == {"MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"}


def test_the_reference_is_that_of_the_help_and_the_docstrings():
    for name, make_page in runpy.run_path(ROOT / "docs" / "make_reference.py")["PAGES"].items():
        written = (ROOT / "docs" / name).read_text("utf-8")
        assert written == make_page(), "run: python docs/make_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
