import ast
import graphlib
from pathlib import Path

import daskmaxent

PACKAGE = Path(daskmaxent.__path__[0])
LAYERS = [
    "storage",
    "corpus",
    "runtime",
    "features",
    "shards",
    "expansion",
    "scaling",
    "model",
    "training",
    "export",
    "decoding",
    "api",
    "cli",
]


def imports():
    """Each module's imports, those inside functions too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {each if each in paths else node.module for each in members}
    del found["daskmaxent"]  # It reaches the API lazily, and others read its version.
    return found


def layer(module):
    package, _, rest = module.partition(".")
    name = rest.partition(".")[0]
    return LAYERS.index(name) if package == "daskmaxent" and name in LAYERS else -1


def test_imports_go_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    del graph["daskmaxent.__main__"]
    assert [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)] == []


def test_only_the_runtime_imports_dask():
    users = {
        LAYERS[layer(name)]
        for name, used in imports().items()
        if any(
            each.startswith(("dask.", "dask_", "distributed")) or each == "dask" for each in used
        )
    }
    assert users == {"runtime"}
