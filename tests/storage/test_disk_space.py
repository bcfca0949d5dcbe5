import errno
import gzip
import io
import shutil
import tempfile

import pytest
from outside_tools import command, trained

import daskmaxent
from daskmaxent.storage.files import check_disk_space


def test_what_cannot_fit_is_refused_with_the_figures(tmp_path, monkeypatch):
    path = str(tmp_path / "not" / "yet")
    check_disk_space(path, 1, "the model", "Move it")
    check_disk_space("s3://bucket/key", 1e30, "the model", "Move it")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 0, 2_000_000))
    check_disk_space(path, 2_000_000, "the model", "Move it")
    with pytest.raises(OSError, match=r"model needs at least 3\.0 MB, and 2\.0 MB.*Move it") as e:
        check_disk_space(path, 3e6, "the model", "Move it")
    assert (e.value.errno, e.value.filename) == (errno.ENOSPC, path)


class FullFile(io.BytesIO):
    def __init__(self, *_, **__):
        super().__init__()

    def write(self, _):
        raise OSError(errno.ENOSPC, "No space left on device")

    writelines = write


@pytest.mark.usefixtures("in_a_folder")
def test_a_full_temporary_folder_is_named(save, tmp_path, monkeypatch):
    model = trained(["a b"], "m", max_iterations=1)
    model.export("m.arpa")
    model.compile("m.bin")
    save("m.gz", gzip.compress((tmp_path / "m.bin").read_bytes()))
    for name in ("TemporaryFile", "SpooledTemporaryFile"):
        monkeypatch.setattr(tempfile, name, FullFile)
    for action in (
        lambda: daskmaxent.load("m"),
        lambda: daskmaxent.load("m.arpa"),
        lambda: daskmaxent.load("m.gz"),
        lambda: command("score", "m", save("text", "a"), "-o", "out"),
        lambda: command("export", "m", "-o", "-"),
        lambda: command("compile", "m.arpa", "-o", "-"),
    ):
        with pytest.raises(OSError, match=r"No space left on device.*TMPDIR") as failure:
            action()
        assert failure.value.filename == tempfile.gettempdir()
    with pytest.raises(OSError, match="No space left on device: ") as failure:
        command("compile", "m.arpa", "-o", "out")
    assert failure.value.filename == str(tmp_path)
