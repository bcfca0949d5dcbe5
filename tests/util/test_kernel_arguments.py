"""A kernel takes arrays of exactly its types, and does not copy them."""

from typing import NamedTuple

import numpy as np
import pytest

from daskmaxent.util.array_types import Bools, Floats, IntRows
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.pinning import Pinned, unpin


class Arrays(NamedTuple):
    first: Floats
    second: Floats


@kernel(KernelUse.ON_DEMAND)
def addresses(alone: Floats, pair: Arrays) -> tuple[int, int, int]:
    return alone.ctypes.data, pair.first.ctypes.data, pair.second.ctypes.data


def test_read_only_and_mapped_arrays_are_not_copied(tmp_path):
    np.arange(9.0).tofile(tmp_path / "numbers")
    mapped = np.memmap(tmp_path / "numbers", np.float64, "r")
    arrays = mapped, np.frombuffer(bytes(16)), np.zeros(3)
    assert addresses(mapped, Arrays(*arrays[1:])) == tuple(array.ctypes.data for array in arrays)
    assert [array.flags.writeable for array in arrays] == [False, False, True]


@pytest.mark.parametrize("wrong", [np.zeros(4, np.float32), np.frombuffer(bytes(32))[::2]])
def test_another_type_or_layout_is_refused(wrong):
    with pytest.raises(TypeError):
        addresses(wrong, Arrays(np.zeros(1), np.zeros(1)))


class Mixed(NamedTuple):
    is_on: bool
    rows: IntRows
    scale: float
    pair: Arrays
    offset: int
    mask: Bools


@kernel(KernelUse.ON_DEMAND)
def fill_second(address: int) -> None:
    is_on, rows, scale, pair, offset, mask = unpin(Mixed, address)
    for row in range(len(rows) * is_on):
        pair.second[row] = scale * rows[row][-1] * pair.first[row] + offset * mask[row]


@pytest.mark.parametrize("call", [fill_second, fill_second.interpreted])
def test_a_pinned_record_arrives_whole_and_shares_its_arrays(call):
    rows = np.arange(6, dtype=np.int32).reshape(2, 3)
    pair = Arrays(np.frombuffer(np.array([1.0, 10.0]).tobytes()), np.zeros(2))
    for is_on, expected in [(False, [0, 0]), (True, [-1, -25 - 2**40])]:
        pinned = Pinned(Mixed(is_on, rows, -0.5, pair, -(2**40), np.array([False, True])))
        call(pinned.address)
        assert pair.second.tolist() == expected


@pytest.mark.parametrize("wrong", [np.zeros(4, np.float32), np.zeros(4)[::2], np.zeros((2, 2))])
def test_an_array_of_another_type_or_layout_is_not_pinned(wrong):
    with pytest.raises(TypeError, match="contiguous array of float64"):
        Pinned(Arrays(np.zeros(1), wrong))


@kernel(KernelUse.ON_DEMAND)
def first_and_sum(values: Floats) -> tuple[float, float]:
    return values[0], values.sum()


@pytest.mark.parametrize("call", [first_and_sum, first_and_sum.interpreted])
def test_a_kernel_returns_pythons_numbers_whether_or_not_it_is_compiled(call):
    assert repr(call(np.array([1.0, 2.0]))) == "(1.0, 3.0)"
