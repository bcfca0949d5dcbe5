import errno
import shutil

import pytest

from daskmaxent.storage.files import check_room


def test_what_cannot_fit_is_refused_with_the_figures(tmp_path, monkeypatch):
    path = str(tmp_path / "not" / "yet")
    check_room(path, 1, "the model", "Move it")
    check_room("s3://bucket/key", 1e30, "the model", "Move it")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 0, 2_000_000))
    check_room(path, 2_000_000, "the model", "Move it")
    with pytest.raises(OSError, match=r"model needs at least 3\.0 MB, and 2\.0 MB.*Move it") as e:
        check_room(path, 3e6, "the model", "Move it")
    assert (e.value.errno, e.value.filename) == (errno.ENOSPC, path)
