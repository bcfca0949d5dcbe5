"""Libraries that cannot be installed, or do not work together."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from processes import environment

import daskmaxent

# The pair that `pip install pyctcdecode` leaves, and pyarrow's own words for it.
PYARROW = """
import numpy
numpy.__version__ = "1.26.4"
raise ImportError("pyarrow requires NumPy 2.0 or newer, found 1.26.4")
"""


@pytest.mark.parametrize(
    ("code", "start"),
    [
        ("from daskmaxent.__main__ import run; run()", "Error: "),
        ("from daskmaxent import load", "ImportError: "),
    ],
)
def test_numpy_1_with_a_new_pyarrow_gets_one_line_with_the_cure(tmp_path, save, code, start):
    save("pyarrow.py", PYARROW)
    command = [sys.executable, "-c", code, "eval", "model", "text"]
    failed = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    *traceback, last = failed.stderr.splitlines()
    assert failed.returncode == 1
    assert last.startswith(f"{start}This pyarrow does not work with numpy 1.26.4")
    assert 'pip install "pyarrow<26"' in last
    assert bool(traceback) == (start == "ImportError: ")


@pytest.mark.parametrize(
    ("system", "machine", "is_allowed"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_intel_macs_get_a_numba_that_has_wheels(system, machine, is_allowed):
    project = tomllib.loads(Path(daskmaxent.__path__[0], "../pyproject.toml").read_text())
    platform = {"sys_platform": system, "platform_machine": machine}
    specifiers = [
        requirement.specifier
        for requirement in map(Requirement, project["project"]["dependencies"])
        if requirement.name == "numba"
        and (requirement.marker is None or requirement.marker.evaluate(platform))
    ]
    assert all("0.62.1" in specifier for specifier in specifiers)
    assert all("0.63.0" in specifier for specifier in specifiers) == is_allowed
