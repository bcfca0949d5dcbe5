"""Whatever has happened to numba's cache, a kernel loads and gives the right result."""

import errno
import importlib.util
import os
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

import daskmaxent
from daskmaxent.util import jit

SOURCE = """
from daskmaxent.util.jit import KernelUse, kernel

@kernel(KernelUse.ON_DEMAND)
def double(number: int) -> int:
    return 2 * number
"""


@pytest.fixture
def compiles(tmp_path, save, monkeypatch):
    """Load and call the kernel as a new process would. Return whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    users_folders = SimpleNamespace(user_cache_dir=str(tmp_path / "user"))
    monkeypatch.setattr("numba.core.caching.AppDirs", lambda **_: users_folders)
    spec = importlib.util.spec_from_file_location("doubling", save("site/doubling.py", SOURCE))

    def compiles():
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        announcements = []
        module.double.load(lambda: announcements.append("compiling"))
        assert module.double(21) == 42
        return bool(announcements)

    return compiles


def forbid_writing(monkeypatch, folder):
    """Permissions do not stop root, so this fails numba's own test of a folder."""
    temporary_file = tempfile.TemporaryFile

    def refusing(*args, dir=None, **options):
        if dir and Path(dir).is_relative_to(folder):
            raise OSError(errno.EROFS, "Read-only file system")
        return temporary_file(*args, dir=dir, **options)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)


def with_other_object_code(data):
    """It still unpickles, so only a checksum tells."""
    padding = data.index(b"\x7fELF") + 12
    return data[:padding] + b"\1" + data[padding + 1 :]


DAMAGES = [
    ("*.nbi", lambda data: b""),
    ("*.nbc", lambda data: data[: len(data) // 2]),
    *[("*.nbc", with_other_object_code)] * (sys.platform == "linux"),
]


def test_a_damaged_entry_is_compiled_again_once(compiles, tmp_path):
    assert compiles()
    for pattern, damage in DAMAGES:
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert compiles()
        assert not compiles()


def test_a_full_disk_only_warns(compiles, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        with pytest.warns(RuntimeWarning, match="No space left.*NUMBA_CACHE_DIR"):
            assert compiles()
    assert compiles()
    assert not compiles()


@pytest.mark.skipif(numba.version_info.short < (0, 62), reason="numba takes no other locator")
def test_a_read_only_installation_uses_its_kernels(compiles, tmp_path, monkeypatch):
    assert compiles()
    with monkeypatch.context() as patch:
        forbid_writing(patch, tmp_path)  # The user's cache too.
        assert not compiles()

    forbid_writing(monkeypatch, tmp_path / "site")
    monkeypatch.setattr(numba, "__version__", "another")
    assert compiles()
    assert not compiles()
    assert list(tmp_path.glob("user/**/*.nbc"))


def test_the_image_compiles_every_kernel_in_the_source(monkeypatch):
    package = Path(daskmaxent.__path__[0])
    decorated = r"^ *@kernel\(.*\n *def (\w+)"
    defined = [
        (path.stem, name)
        for path in package.rglob("*.py")
        for name in re.findall(decorated, path.read_text("utf-8"), re.MULTILINE)
    ]
    loaded = []

    def load(kernel, *_):
        if kernel.__module__.startswith("daskmaxent."):
            loaded.append((kernel.__module__.rpartition(".")[2], kernel.__name__))

    monkeypatch.setattr(jit.Kernel, "load", load)
    dockerfile = (package.parent / "Dockerfile").read_text().replace("\\\n", "")
    exec(re.findall(r'python -c "(.*?)"', dockerfile)[-1])
    assert defined
    assert sorted(loaded) == sorted(defined)
