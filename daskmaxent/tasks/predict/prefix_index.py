"""Finding the words or tokens that agree with the first letters of a word."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from daskmaxent.util.array_types import Ints


class PrefixIndex:
    def __init__(self, texts: Sequence[bytes], first_id: int) -> None:
        """The texts have consecutive ids."""
        order = sorted(range(len(texts)), key=texts.__getitem__)
        self._texts = [texts[index] for index in order]
        self._ids = first_id + np.array(order, np.int32)

    def starting_with(self, prefix: bytes) -> Ints:
        first = bisect_left(self._texts, prefix)
        end = bisect_right(self._texts, prefix, first, key=lambda text: text[: len(prefix)])
        return self._ids[first:end]

    def agreeing_with(self, prefix: bytes) -> Ints:
        """Return the ids of the texts that start with the prefix, or with which it starts."""
        shorter = (self._equal_to(prefix[:length]) for length in range(1, len(prefix)))
        return np.concatenate([*shorter, self.starting_with(prefix)])

    def _equal_to(self, text: bytes) -> Ints:
        return self._ids[bisect_left(self._texts, text) : bisect_right(self._texts, text)]
