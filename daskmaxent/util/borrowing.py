"""Giving each thread buffers of its own, for as long as one call takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def borrowed(idle: list[T], allocate: Callable[[], T]) -> Iterator[T]:
    """Take the buffers that were used last, since they are warm, or else make new ones.

    A list's `pop` needs no lock. After an error the buffers may be in any state, and are dropped.
    """
    try:
        buffers = idle.pop()
    except IndexError:
        buffers = allocate()
    yield buffers
    idle.append(buffers)
