"""The layout that docs/architecture.md describes."""

import ast
import functools
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import daskmaxent

PACKAGE = Path(daskmaxent.__path__[0])
LAYERS = [
    *("util", "options", "storage", "runtime", "corpus", "text", "objective", "features"),
    *(
        "counting",
        "optim",
        "formats",
        "lm",
        "training",
        "tasks",
        "api",
        "",
        "adapters",
        "cli",
        "__main__",
    ),
]
"""The empty name is the package's root. The other top-level modules come before all of these."""
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


@functools.cache
def imports():
    """Each module's imports: those inside functions too, and modules that it names in a string."""
    found = {name: set() for name in PATHS}
    for name, path in PATHS.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {each if each in PATHS else node.module for each in members}
            elif isinstance(node, ast.Constant) and node.value in PATHS and "." in node.value:
                found[name].add(node.value)
    return found


def layer(module):
    package, _, rest = module.partition(".")
    name = rest.partition(".")[0]
    return LAYERS.index(name) if package == "daskmaxent" and name in LAYERS else -1


def test_imports_go_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    assert [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)] == []
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


@pytest.mark.parametrize(
    ("imported", "users"),
    [
        (r"dask($|[._])|distributed", {"runtime"}),
        (r"fsspec", {"storage"}),
        (r"daskmaxent\.features\.(ngrams|topics|automaton|triggers|classes|cache)$", {"features"}),
        (r"daskmaxent\.features", {"features", "counting", "formats", "lm", "training"}),
        (r"daskmaxent\.lm\.(backoff|conditioned|classes)$", {"lm"}),
        (r"daskmaxent\.counting", {"counting", "training", "cli"}),
    ],
)
def test_who_may_import(imported, users):
    found = (name for name, used in imports().items() if any(re.match(imported, u) for u in used))
    assert {LAYERS[layer(name)] for name in found} == users


@pytest.mark.parametrize("word", ["trigger", "automat"])
def test_a_kind_is_known_in_its_own_modules(word):
    others = (path for path in PATHS.values() if word not in path.name)
    mentions = {path.name for path in others if word in path.read_text("utf-8").lower()}
    assert mentions <= {"registry.py", "demo.py"}


def test_no_folder_is_a_heap():
    sizes = Counter(path.parent for path in PATHS.values() if path.name != "__init__.py")
    assert max(sizes.values()) <= 15


def test_only_the_formats_and_the_loader_ask_which_sort_of_model_is_stored():
    askers = (
        n
        for n, p in PATHS.items()
        if re.search("has_only_ngrams|has_classes", p.read_text("utf-8"))
    )
    others = {name for name in askers if not name.startswith("daskmaxent.formats")}
    # Adapting refuses some sorts, and merging writes a topic's n-grams out first.
    needing_weights = {"daskmaxent.training.adapt.prior", "daskmaxent.tasks.export"}
    needing_weights.add("daskmaxent.training.distil.run")
    like_kenlm = "daskmaxent.adapters.pyctcdecode"  # N-grams alone get the search that KenLM gets.
    assert others <= {"daskmaxent.lm.loading", like_kenlm, *needing_weights}
