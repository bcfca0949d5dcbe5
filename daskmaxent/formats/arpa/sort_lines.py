"""Sorting one order's ARPA lines by their words, with an external merge sort.

A line is a row of integers, which starts with its words' ids. Each part's lines are a sorted run in
a scratch file, cut into blocks. The blocks of all runs are read in the order of their first lines,
so whatever precedes the next block's first line is final.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.formats.arpa.join_backoffs import SpooledLines
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.arrow import to_numpy
from daskmaxent.storage.scratch import Spool
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.sorting import sort_order

_MIN_LINES_PER_MERGE = 1 << 16


class LineSorter:
    def __init__(self, words: pa.Array, scratch_folder: str, runtime: ThreadRuntime) -> None:
        """Words are compared by their UTF-8 bytes, from the oldest on."""
        self._ranks = np.empty(len(words), np.int32)
        self._ranks[to_numpy(pc.sort_indices(words))] = np.arange(len(words))
        self._scratch_folder = scratch_folder
        self._runtime = runtime

    def sort(self, spooled: SpooledLines, length: int, with_backoffs: bool) -> Iterator[IntRows]:
        """Yield all the lines of one length. It holds about as many at once as one part has."""
        parts = range(spooled.part_count)
        largest = max(spooled.count(part, part + 1, length) for part in parts)
        lines_per_merge = max(largest // 2, _MIN_LINES_PER_MERGE)
        lines_per_block = math.ceil(lines_per_merge / len(parts))

        def write_run(part: int) -> tuple[IntRows, Longs]:
            """Return each block's first line, and its span in the scratch file."""
            lines = spooled.read(part, length, with_backoffs)
            lines = lines.take(self._sorted_order(lines, length), axis=0)
            starts = range(0, len(lines), lines_per_block)
            offsets = spool.append([lines[start : start + lines_per_block] for start in starts])
            return lines[::lines_per_block].copy(), np.stack([offsets[:-1], offsets[1:]], axis=1)

        with closing(Spool(self._scratch_folder)) as spool:
            written: Any = self._runtime.map(write_run, ((part,) for part in parts))
            with closing(written):
                first_lines, spans = map(np.concatenate, zip(*written, strict=True))
            yield from self._merge_runs(first_lines, spans, length, len(parts), spool)

    def _sorted_order(self, lines: IntRows, length: int) -> Ints:
        keys = [self._ranks.take(lines[:, column]) for column in range(length)]
        return sort_order(keys, len(lines))

    def _merge_runs(
        self, first_lines: IntRows, spans: Longs, length: int, blocks_at_once: int, spool: Spool
    ) -> Iterator[IntRows]:
        """At most one block of each run waits from one round to the next."""
        by_first_line = self._sorted_order(first_lines, length)
        waiting = first_lines[:0]
        for start in range(0, len(by_first_line), blocks_at_once):
            end = start + blocks_at_once
            data = spool.read(spans[by_first_line[start:end]].tolist())
            next_line = first_lines[by_first_line[end : end + 1]]
            new_lines = data.view(np.int32).reshape(-1, next_line.shape[1])
            lines = np.concatenate([waiting, new_lines, next_line])
            del data, new_lines
            permutation = self._sorted_order(lines, length)
            # The next block's first line was put last, so it has the largest index.
            ready = int(permutation.argmax()) if len(next_line) else len(lines)
            waiting = lines.take(permutation[ready + 1 :], axis=0)
            lines = lines.take(permutation[:ready], axis=0)
            yield lines
