"""Passing a record of many arrays to a kernel as one integer.

numba takes about 0.1 µs to receive each array, so a model's tables would cost a call more than
scoring a word does. *Pinning* a record writes its arrays' addresses and shapes into one block of
memory, once. The kernel gets that block's address, and `unpin` gives it the record back.
"""

import functools
from collections.abc import Iterator
from itertools import count
from typing import Any, Generic, TypeVar, get_args, get_type_hints
from weakref import WeakValueDictionary

import numpy as np

R = TypeVar("R")


class Pinned(Generic[R]):
    """An annotated NamedTuple of arrays, numbers and such records, with the address of its block.

    The address is valid only while this object lives, so hold it until the kernel returns.
    """

    def __init__(self, record: R) -> None:
        self.record = record
        self._block = np.array(list(_cells(record, type(record))), np.int64)
        self.address: int = self._block.ctypes.data
        _by_address[self.address] = self


_by_address: WeakValueDictionary[int, Pinned] = WeakValueDictionary()
"""Only a kernel that runs uncompiled reads this."""


def unpin(record_type: type[R], address: int) -> R:
    """Return the record that is pinned at an address. Compiled code trusts it to have this type."""
    record: R = _by_address[address].record
    return record


@functools.cache
def field_types(record_type: type) -> tuple[Any, ...]:
    return tuple(get_type_hints(record_type, include_extras=True).values())


def _cells(value: Any, annotation: Any) -> Iterator[int]:
    """A number takes one cell. An array takes its address and then its shape."""
    if annotation in (bool, int):
        yield int(value)
    elif annotation is float:
        yield int(np.float64(value).view(np.int64))
    elif isinstance(value, tuple):
        for field, field_type in zip(value, field_types(annotation), strict=True):
            yield from _cells(field, field_type)
    else:
        dtype, dimensions = annotation.__metadata__
        expected = np.dtype(dtype), dimensions, True
        if (value.dtype, value.ndim, value.flags.c_contiguous) != expected:
            raise TypeError(f"Expected a contiguous array of {dtype} in {dimensions} dimensions")
        yield value.ctypes.data
        yield from value.shape


def numba_type(annotation: Any) -> Any:
    from numba import typeof, types

    if annotation in (bool, int, float):
        return {bool: types.boolean, int: types.int64, float: types.float64}[annotation]
    if annotation is bytes:
        return typeof(b"")
    if hasattr(annotation, "_fields"):  # It is a NamedTuple.
        fields = [numba_type(field) for field in field_types(annotation)]
        return types.BaseTuple.from_types(fields, annotation)
    _, dtype, dimensions = get_args(annotation)
    return types.Array(getattr(types, dtype), dimensions, "C")


def register_unpin(jit_options: Any) -> None:
    """Tell numba how to compile `unpin`."""
    from numba import types
    from numba.extending import intrinsic, overload

    def read_at(_: Any, record_class: Any, address: Any) -> Any:
        record_type = numba_type(record_class.instance_class)
        return record_type(record_class, types.int64), _emit_reading

    read_record: Any = intrinsic(read_at)

    def compiled_unpin(record_type: Any, address: Any) -> Any:
        return read_record(record_type, address)

    overload(unpin, jit_options, strict=False)(lambda record_type, address: compiled_unpin)


def _emit_reading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the code that reads the cells in the order in which `_cells` wrote them."""
    from numba import types

    cell_type = context.get_value_type(types.int64)
    block = builder.inttoptr(arguments[1], cell_type.as_pointer())
    cells = (builder.load(builder.gep(block, [cell_type(index)])) for index in count())

    def read(value_type: Any) -> Any:
        if isinstance(value_type, types.BaseTuple):
            fields = [read(field) for field in value_type.types]  # type: ignore[attr-defined]
            return context.make_tuple(builder, value_type, fields)
        if value_type == types.float64:
            return builder.bitcast(next(cells), context.get_value_type(value_type))
        if not isinstance(value_type, types.Array):
            return context.cast(builder, next(cells), types.int64, value_type)
        item_type = context.get_data_type(value_type.dtype)
        item_size = cell_type(context.get_abi_sizeof(item_type))
        data = builder.inttoptr(next(cells), item_type.as_pointer())
        shape = [next(cells) for _ in range(value_type.ndim)]
        strides = [item_size]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(value_type)(context, builder)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
        )
        return array._getvalue()

    return read(signature.return_type)
