"""Names for the array types. Kernels are compiled for exactly these, and refuse others.

Each carries numba's name for its dtype, and its number of dimensions. To mypy they are all alike,
because numpy's stubs misjudge the dtypes of many results.
"""

from typing import Annotated, Any

from numpy.typing import NDArray

Bools = Annotated[NDArray[Any], "bool_", 1]
Bytes = Annotated[NDArray[Any], "uint8", 1]
Ints = Annotated[NDArray[Any], "int32", 1]
Longs = Annotated[NDArray[Any], "int64", 1]
Float32s = Annotated[NDArray[Any], "float32", 1]
Floats = Annotated[NDArray[Any], "float64", 1]
IntRows = Annotated[NDArray[Any], "int32", 2]
LongRows = Annotated[NDArray[Any], "int64", 2]
Float32Rows = Annotated[NDArray[Any], "float32", 2]
FloatRows = Annotated[NDArray[Any], "float64", 2]
