"""How sizes are read and written, and what too little memory does."""

import pytest

from daskmaxent.errors import InputError
from daskmaxent.runtime.memory import format_size, require_memory
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.util.option_spec import byte_size

M, G = 1 << 20, 1 << 30


@pytest.mark.parametrize(
    ("size", "formatted"),
    [(1, "1M"), (300 * M, "300M"), (300 * M + 1, "301M"), (G - 1, "1G"), (G + 1, "1.1G")],
)
def test_a_size_is_rounded_up(size, formatted):
    assert format_size(size) == formatted


def test_the_advised_size_is_enough():
    tenths = [tenth * G // 10 + extra for tenth in range(1, 300) for extra in (-1, 0, 1, 2)]
    for needed in (*tenths, 123_456 * G + G // 3):
        require_memory(byte_size("--memory", format_size(needed)), needed, "It")


@pytest.mark.parametrize(
    ("value", "size"),
    [(7, 7), ("7", 7), ("2k", 2048), ("500MB", 500 * M), (" 1.5 GiB", 1536 * M), (".5T", 512 * G)],
)
def test_sizes_are_read(value, size):
    assert byte_size("--memory", value) == size


@pytest.mark.parametrize("value", [0, -1, True, "", "0G", "-1G", "G", "1,5G", "2X", "inf"])
def test_other_sizes_are_refused(value):
    with pytest.raises(InputError, match=r"--memory is .*; give a size such as 2G"):
        byte_size("--memory", value)


def test_little_memory_means_fewer_threads_and_then_a_refusal(monkeypatch):
    monkeypatch.setattr("daskmaxent.runtime.threads.available_cores", lambda: 8)
    assert [ThreadRuntime(memory=size * M).threads for size in (300, 550, 9000)] == [1, 3, 8]
    with pytest.raises(InputError, match=r"may use 299M\. Give --memory 300M or more"):
        ThreadRuntime(memory=299 * M)
