"""A kernel takes arrays of exactly its types, and does not copy them."""

from typing import NamedTuple

import numpy as np
import pytest

from daskmaxent.util.array_types import Floats
from daskmaxent.util.jit import KernelUse, kernel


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
