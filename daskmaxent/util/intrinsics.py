"""Two processor instructions that numba does not offer. Both also work uncompiled."""

from typing import Any

import numpy as np


def prefetch(array: Any, index: int) -> None:
    """Start to bring an element into the processor's cache. Any index is safe."""


def load_int64(array: Any, start: int) -> int:
    """Read the eight bytes from byte `start` on, which need not be aligned."""
    return array.view(np.uint8)[start:][:8].view(np.int64)[0]


def register_intrinsics(jit_options: Any) -> None:
    """Tell numba how to compile the two functions above."""
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic, overload

    def emit_prefetch(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        address = builder.inttoptr(arguments[0], pointer)
        # The numbers mean: for reading, into every level of the cache, as data.
        builder.call(function, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    def emit_load(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    prefetch_at: Any = intrinsic(lambda _, address: (types.void(types.intp), emit_prefetch))
    load_at: Any = intrinsic(lambda _, address: (types.int64(types.intp), emit_load))

    def compiled_prefetch(array: Any, index: Any) -> Any:
        return prefetch_at(array.ctypes.data + array.itemsize * index)

    def compiled_load(array: Any, start: Any) -> Any:
        return load_at(array.ctypes.data + start)

    overload(prefetch, jit_options, strict=False)(lambda array, index: compiled_prefetch)
    overload(load_int64, jit_options, strict=False)(lambda array, start: compiled_load)
