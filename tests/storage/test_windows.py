"""Windows's paths and its rules for files in use, which are imitated on other systems."""

import errno
import gzip
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from daskmaxent.lm.kenlm_binary import KenlmBinary
from daskmaxent.storage import files


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(files, "_IS_WINDOWS", True)


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/my%20text/a.txt", "C:/my text/a.txt"),
        ("file://localhost/C:/a.txt", "C:/a.txt"),
        ("file:/c%3A/a.txt", "c:/a.txt"),
        (r"file://C:\text\a.txt", r"C:\text\a.txt"),
        ("file://server/share/a.txt", "//server/share/a.txt"),
        ("file:////server/share/a.txt", "//server/share/a.txt"),
    ],
)
def test_a_file_url_has_a_drive_or_a_server(on_windows, monkeypatch, url, path):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "exists", lambda _: False)  # Windows would look for the server.
        assert files.without_file_scheme(url) == path


def deny(monkeypatch, function, inodes):
    """Make a function of `os` fail if any of its paths is one of these files."""
    real = getattr(os, function)

    def guarded(*paths):
        if any(os.path.exists(path) and os.stat(path).st_ino in inodes for path in paths):
            raise PermissionError(errno.EACCES, "Access is denied")
        real(*paths)

    monkeypatch.setattr(os, function, guarded)


def test_a_mapped_file_is_replaced_and_later_removed(on_windows, tmp_path, save, monkeypatch):
    model = save("model [1].bin", "old")
    mapped = {model.stat().st_ino}
    deny(monkeypatch, "replace", mapped)
    deny(monkeypatch, "remove", mapped)
    files.write(str(model), b"new")
    assert model.read_bytes() == b"new"
    mapped.clear()
    files.write(str(model), b"newer")
    assert list(tmp_path.iterdir()) == [model]


def test_a_file_that_another_program_locks_is_kept(on_windows, tmp_path, save, monkeypatch):
    model = save("model.bin", "old")
    for function in ("replace", "rename"):
        deny(monkeypatch, function, {model.stat().st_ino})
    with pytest.raises(PermissionError, match="another program has the file open"):
        files.write(str(model), b"new")
    assert list(tmp_path.iterdir()) == [model]
    assert model.read_bytes() == b"old"


def test_kenlm_gets_a_copy_that_is_no_longer_open(save, monkeypatch):
    """Windows would not let it open a temporary file that we hold."""
    loaded = []

    def load(path, _config):
        held = [file.path for file in psutil.Process().open_files()]
        assert os.path.realpath(path) not in held
        loaded.append(Path(path).read_bytes())

    monkeypatch.setitem(sys.modules, "kenlm", SimpleNamespace(Config=SimpleNamespace, Model=load))
    packed = save("binary.gz", gzip.compress(b"a model"))
    KenlmBinary(str(packed))
    assert loaded == [b"a model"]
