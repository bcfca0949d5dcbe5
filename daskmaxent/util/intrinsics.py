"""Two of the processor's instructions that numba does not offer. Each also works uncompiled."""

from typing import Any

import numpy as np


def prefetch(array: Any, index: int) -> None:
    """Start to bring an element into the cache. No index is out of bounds."""


def load_int64(array: Any, start: int) -> int:
    """As a signed number, from any of the array's bytes on."""
    return array.view(np.uint8)[start:][:8].view(np.int64)[0]


def register_intrinsics(options: Any) -> None:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic, overload

    def generate_prefetch(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        to_read, into_every_level, as_data = number(0), number(3), number(1)
        address = builder.inttoptr(arguments[0], pointer)
        builder.call(function, [address, to_read, into_every_level, as_data])
        return context.get_dummy_value()

    def generate_load(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    fetch: Any = intrinsic(lambda _, address: (types.void(types.intp), generate_prefetch))
    load: Any = intrinsic(lambda _, address: (types.int64(types.intp), generate_load))
    overload(prefetch, jit_options=options)(
        lambda array, index: lambda array, index: fetch(array.ctypes.data + array.itemsize * index)
    )
    overload(load_int64, jit_options=options)(
        lambda array, start: lambda array, start: load(array.ctypes.data + start)
    )
