"""One order's ARPA lines, sorted by their words: an external merge sort.

A line is a row of integers, which starts with its words' ids. Each part's lines are a sorted run in
a scratch file, cut into blocks. The blocks of all runs are read in the order of their first lines,
so whatever precedes the next block's first line is final.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.formats.arpa.join_backoffs import Shuffled
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.arrow import to_numpy
from daskmaxent.storage.scratch import Spool
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.sorting import sort_order

_LEAST_MERGED_LINES = 1 << 16


class _Blocks(NamedTuple):
    first_lines: IntRows
    spans: Longs
    """A row for each block: where it starts and ends in the scratch file."""


class Sorter:
    def __init__(self, words: pa.Array, scratch: str, runtime: ThreadRuntime) -> None:
        """Words are compared by their UTF-8 bytes, from the oldest on."""
        self._ranks = np.empty(len(words), np.int32)
        self._ranks[to_numpy(pc.sort_indices(words))] = np.arange(len(words))
        self._scratch = scratch
        self._runtime = runtime

    def lines(self, shuffled: Shuffled, length: int, with_backoffs: bool) -> Iterator[IntRows]:
        """As `Shuffled.lines`, of all the parts. It holds about as many at once as one part has."""
        largest = max(shuffled.count(part, length) for part in range(shuffled.parts))
        merged_lines = max(largest // 2, _LEAST_MERGED_LINES)
        block_lines = -(-merged_lines // shuffled.parts)
        with closing(Spool(self._scratch)) as spool:
            write = partial(self._write_run, shuffled, length, with_backoffs, block_lines, spool)
            written: Any = self._runtime.map(write, ((part,) for part in range(shuffled.parts)))
            with closing(written):
                blocks = _Blocks(*map(np.concatenate, zip(*written, strict=True)))
            yield from self._merged(blocks, length, shuffled.parts, spool)

    def _order(self, lines: IntRows, length: int) -> Ints:
        keys = [self._ranks.take(lines[:, column]) for column in range(length)]
        return sort_order(keys, len(lines))

    def _write_run(
        self,
        shuffled: Shuffled,
        length: int,
        with_backoffs: bool,
        block_lines: int,
        spool: Spool,
        part: int,
    ) -> _Blocks:
        lines = shuffled.lines(part, length, with_backoffs)
        lines = lines.take(self._order(lines, length), axis=0)
        starts = range(0, len(lines), block_lines)
        offsets = spool.append([lines[start : start + block_lines] for start in starts])
        return _Blocks(lines[::block_lines].copy(), np.stack([offsets[:-1], offsets[1:]], axis=1))

    def _merged(
        self, blocks: _Blocks, length: int, blocks_at_once: int, spool: Spool
    ) -> Iterator[IntRows]:
        """Of each run, at most one block's lines wait for the next round."""
        by_first_line = self._order(blocks.first_lines, length)
        waiting = blocks.first_lines[:0]
        for start in range(0, len(by_first_line), blocks_at_once):
            end = start + blocks_at_once
            data = spool.read(blocks.spans[by_first_line[start:end]].tolist())
            next_line = blocks.first_lines[by_first_line[end : end + 1]]
            read = data.view(np.int32).reshape(-1, next_line.shape[1])
            lines = np.concatenate([waiting, read, next_line])
            del data, read
            permutation = self._order(lines, length)
            # The next block's first line was put last, so it has the largest index.
            ready = int(permutation.argmax()) if len(next_line) else len(lines)
            waiting = lines.take(permutation[ready + 1 :], axis=0)
            lines = lines.take(permutation[:ready], axis=0)
            yield lines
