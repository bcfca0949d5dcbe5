import numpy as np
import pyarrow as pa
import pytest

from daskmaxent.storage.arrow import from_numpy, from_strings, strings_to_bytes, to_numpy


@pytest.mark.parametrize("dtype", ["bool", "int32", "int64", "uint8", "float32", "float64"])
def test_slices_convert_as_arrow_converts_them(dtype):
    values = (np.arange(20) % 3 * 100).astype(dtype)
    converted = to_numpy(pa.array(values)[3:17])
    assert converted.dtype == dtype and converted.tolist() == values[3:17].tolist()


def test_strided_numbers_and_sliced_strings():
    assert from_numpy(np.arange(6)[::2]).to_pylist() == [0, 2, 4]
    data, offsets = strings_to_bytes(from_strings(["a", "é", "", "bc"])[1:])
    assert (data, offsets.tolist()) == ("ébc".encode(), [0, 2, 2, 4])
