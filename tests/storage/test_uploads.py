"""The parts in which a URL is written, at a scale of one byte for each MiB."""

from types import SimpleNamespace

import pytest
from fsspec.spec import AbstractBufferedFile

from daskmaxent.storage import files, uploads


class Store(AbstractBufferedFile):
    def _initiate_upload(self):
        self.parts = []

    def _upload_chunk(self, final=False):
        self.parts.append(self.buffer.getvalue())


@pytest.mark.parametrize(
    ("size", "expected", "largest"), [(100, 0, 8), (10**6, 10**6, 201), (4 * 10**6, 0, 4096)]
)
def test_parts_are_small_and_never_too_many(monkeypatch, size, expected, largest):
    opened = []

    def open_file(key, mode, block_size=50, **_):
        opened.append(Store(system, key, mode, block_size))
        return opened[0]

    system = SimpleNamespace(open=open_file, invalidate_cache=len, _parent=str)
    monkeypatch.setattr(files, "open_store", lambda url: (system, url))
    monkeypatch.setattr(uploads, "_MIN_PART_BYTES", 8)
    data = bytes(range(100)) * (size // 100)
    with files.atomic_writer("store://bucket/key", expected_bytes=expected) as file:
        file.writelines([data[:3], b"", data[3:]])
    parts = opened[0].parts
    assert b"".join(parts) == data
    assert len(parts) <= 10_000 and max(map(len, parts)) == largest
