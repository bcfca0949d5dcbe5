"""Reading several of a shuffle's tables at once."""

import threading

import numpy as np
import pytest

from daskmaxent.errors import InputError
from daskmaxent.storage import files, shuffle_file
from daskmaxent.storage.shuffle_file import ShuffleFile, ShufflePiece, read_pieces

SIZES = [3, 0, 500, 7, 1, 2, 2000, 4] * 2


@pytest.fixture
def file(tmp_path):
    tables = ({"id": np.arange(size)} for size in SIZES)
    local = ShuffleFile.write(str(tmp_path / "spill"), tables)
    url = f"memory://{tmp_path.name}/spill"
    files.write(url, files.read(local.path))
    return local._replace(path=url)


def test_a_range_of_tables(file):
    assert [len(table["id"]) for table in file.read_range(1, 4)] == SIZES[1:4]


def test_a_store_is_asked_for_several_pieces_at_once(file, monkeypatch):
    together = threading.Barrier(2, timeout=60)

    def read(*args, real=files.read):
        together.wait()
        return real(*args)

    monkeypatch.setattr(files, "read", read)
    tables = read_pieces([file.piece(number) for number in range(len(SIZES))])
    assert [len(table["id"]) for table in tables] == SIZES


def test_little_is_read_ahead(file, monkeypatch):
    monkeypatch.setattr(shuffle_file, "_MAX_REQUESTED_BYTES", 5000)
    read = []
    monkeypatch.setattr(ShufflePiece, "read", lambda piece: read.append(piece))
    pieces = [file.piece(number) for number in range(len(SIZES))]
    for number, _ in enumerate(read_pieces(pieces)):
        held = [piece.size for piece in read if piece.start >= pieces[number].start]
        assert len(held) == 1 or sum(held) <= 5000


def test_a_truncated_file_is_an_error(file):
    files.write(file.path, files.read(file.path)[:-9])
    with pytest.raises(InputError, match="truncated"):
        list(read_pieces([file.piece(number) for number in range(len(SIZES))]))
