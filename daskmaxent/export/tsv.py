"""Every feature and its weight, as a table. One partition is in memory at a time."""

from collections.abc import Iterator

import pyarrow as pa

from daskmaxent.kinds.factor import Factor
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.lines import numerals, spelled, tabbed_lines

_ROWS_AT_ONCE = 1 << 18


def tsv_text(factor: Factor, history: pa.Array, outcome: pa.Array) -> Iterator[bytes]:
    """The arrays spell the two alphabets."""
    yield b"kind\tcontext\tword\tweight\n"
    for kind, terms, of_kind in factor.used:
        [name] = from_strings([kind.name])
        for contexts, words, weights in kind.listing(terms, of_kind, history):
            for start in range(0, len(words), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                word, weight = spelled(outcome, words[rows]), numerals(weights[rows])
                yield tabbed_lines(name, contexts[rows], word, weight)
