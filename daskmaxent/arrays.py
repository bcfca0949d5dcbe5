"""Names for the array types. Kernels are compiled for exactly these (see `compiled`)."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Flags = Annotated[NDArray[np.bool_], "boolean", 1]
Ints = Annotated[NDArray[np.int32], "int32", 1]
Longs = Annotated[NDArray[np.int64], "int64", 1]
Singles = Annotated[NDArray[np.float32], "float32", 1]
Floats = Annotated[NDArray[np.float64], "float64", 1]
IntRows = Annotated[NDArray[np.int32], "int32", 2]
SingleRows = Annotated[NDArray[np.float32], "float32", 2]
FloatRows = Annotated[NDArray[np.float64], "float64", 2]
