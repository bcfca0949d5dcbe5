"""Spreading keys over the slots of a table that is never stored."""

from typing import Any

from daskmaxent.compiled import jit_helper

_ODD = 0x2545F4914F6CDD1D


@jit_helper
def slot_of(key: Any, slots: int) -> Any:
    """For a 64-bit key, or outside kernels an array of them."""
    return (key * _ODD >> 32 & 0xFFFFFFFF) * slots >> 32
