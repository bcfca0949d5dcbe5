import os
import subprocess
import sys

import pytest

SOURCES = {
    "numbers_used.py": "FACTOR = 2\n",
    "shapes.py": "from typing import NamedTuple\nclass Two(NamedTuple):\n    a: int\n    b: int\n",
    "helpers.py": (
        "from daskmaxent.util.jit import jit_helper\nfrom numbers_used import FACTOR\n"
        "@jit_helper\ndef inner(x):\n    return x + 1\n"
        "@jit_helper\ndef outer(x):\n    return FACTOR * inner(x)\n"
    ),
    "kernels.py": (
        "from daskmaxent.util.jit import KernelUse, kernel\nfrom helpers import outer\n"
        "from shapes import Two\n"
        "@kernel(KernelUse.BOTH)\ndef first(two: Two) -> int:\n    return outer(two.a)\n"
    ),
}
SCRIPT = "from kernels import *; first.load(lambda: print('compiled')); print(first(Two(a=1, b=9)))"
UPGRADES = [
    ("helpers.py", "x + 1", "x + 2", "6"),
    ("numbers_used.py", "2", "5", "15"),
    ("shapes.py", "a: int\n    b", "b: int\n    a", "15"),
]


@pytest.fixture
def run(tmp_path):
    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": "cache"}
    command = [sys.executable, "-c", SCRIPT]
    return lambda: subprocess.check_output(
        command, cwd=tmp_path, env=environment, text=True
    ).split()


@pytest.mark.clusters
def test_an_upgrade_of_anything_compiled_into_a_kernel_renews_it(run, tmp_path):
    assert run()[-1] == "4"
    for name, old, new, result in UPGRADES:
        (tmp_path / name).write_text(SOURCES[name].replace(old, new))
        assert run()[-2:] == ["compiled", result]
    assert run() == ["15"]
    assert len(list(tmp_path.glob("cache/**/*.nbi"))) == 1
