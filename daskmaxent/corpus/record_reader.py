"""Reading that keeps track of *records*: each line of plain text or row of a table, blank or not.

The text is read as for any other use. Beside it, each record waits in a ledger until the piece that
has its text, or a later one's, comes out.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.reader import Reader
from daskmaxent.corpus.tables.column_spec import ColumnSpec, Rows, match_columns
from daskmaxent.options import ReadOptions
from daskmaxent.storage.arrow import bytes_to_strings, from_numpy, from_strings
from daskmaxent.storage.decoding import LineChunk, line_offsets
from daskmaxent.storage.raw_columns import RawColumn, raw_table
from daskmaxent.util.array_types import Longs

RECORD_COLUMN = "record"
_ID_AND_REST = r"^[^\S\n]*(\S*)[^\S\n]*(.*)\n"


@dataclass(frozen=True, eq=False)
class RecordBlock(TextBlock):
    """`rows` has, for the records with text, their places among `records` and their offsets."""

    records: list[pa.Table] = field(default_factory=list)
    """Each one's number, and the kept columns."""


class RecordReader(Reader):
    def __init__(
        self,
        options: ReadOptions,
        verbatim: bool,
        documents: bool,
        topics: bool,
        keep: Sequence[str],
    ) -> None:
        super().__init__(options, verbatim, documents, topics)
        text, *labels = self.columns
        # Where documents do not matter, a table is not held in order to regroup them.
        labels = [
            each for each in labels if documents or each.name != self.doc_column or each.required
        ]
        self._keep = [ColumnSpec(name, True, "--keep", is_kept=True) for name in keep]
        self.columns = [text._replace(counts_blanks=True), *labels, *self._keep]
        self._left_out = self.bad_records.left_out = list[int]()
        # To a model they are unknown words. Where records are skipped, a NUL marks a bad byte.
        self.bad_records.takes_any_word = not self.bad_records.skips
        self.count = 0

    def table(
        self, rows: Iterator[Rows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        ledger: deque[tuple[Longs, dict[str, RawColumn]]] = deque()

        def noted() -> Iterator[Rows]:
            for each in rows:
                if len(each.numbers):
                    ledger.append((each.numbers, dict(each.kept)))
                yield each

        for piece in super().table(noted(), name, begins_file, is_whole):
            assert piece.rows is not None
            last, due = piece.rows[0].max(), []
            while ledger and ledger[0][0][0] <= last:
                due.append(ledger.popleft())
            yield self._block(piece, due)
        yield from (self._block(None, [entry]) for entry in ledger)
        self.count += len(self._left_out)
        self._left_out.clear()

    def plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        has_ids = self.options.utterance_ids
        header = ["id"] * has_ids + ["text"]
        places = match_columns(header, self._keep, f"{name}, which is read as plain text")
        for chunk in (each for each in chunks if each.text):
            pieces = list(super().plain([chunk], name, begins_file))  # One at most.
            piece = pieces[0] if pieces else None
            offsets, begins_file = line_offsets(chunk.text), False
            numbers = chunk.first_line + np.arange(len(offsets) - 1, dtype=np.int64)
            is_read = ~np.isin(numbers, self._left_out)
            if has_ids:
                flags = re.MULTILINE | (re.ASCII if self.verbatim else 0)
                ids, texts = zip(*re.findall(_ID_AND_REST, chunk.text.decode(), flags), strict=True)
                is_read &= [bool(text) or not id for id, text in zip(ids, texts, strict=True)]
                cells = [from_strings(ids), from_strings(texts)]
            else:
                cells = (
                    [pc.utf8_rtrim(bytes_to_strings(chunk.text, offsets), "\n")] if places else []
                )
            if piece:
                rows = numbers[is_read], line_offsets(piece.text)[:-1]
                piece = TextBlock(piece.text, piece.segments, rows=rows)
            yield self._block(
                piece, [(numbers, {n: RawColumn(cells[at]) for n, at in places.items()})]
            )

    def _block(
        self, piece: TextBlock | None, due: list[tuple[Longs, dict[str, RawColumn]]]
    ) -> RecordBlock:
        """A record that is skipped has no result, but keeps its number."""
        records, all_numbers = [], []
        for numbers, kept in due:
            left_out = np.unique(np.array(self._left_out, np.int64))
            rows = np.flatnonzero(~np.isin(numbers, left_out))
            before = np.searchsorted(left_out, numbers[rows])
            own = RawColumn(from_numpy(np.arange(len(rows)) + before + self.count + 1))
            records.append(
                raw_table({RECORD_COLUMN: own} | {n: each.take(rows) for n, each in kept.items()})
            )
            all_numbers.append(numbers[rows])
            self._left_out[:] = left_out[left_out > numbers[-1]].tolist()
            self.count += len(rows) + len(left_out) - len(self._left_out)
        if piece is None or piece.rows is None:
            nothing = np.array([(0, -1, False, False)], SEGMENT)
            return RecordBlock(b"\n", nothing, rows=(np.empty(0, np.int64),) * 2, records=records)
        places = np.searchsorted(np.concatenate(all_numbers), piece.rows[0]), piece.rows[1]
        return RecordBlock(piece.text, piece.segments, piece.topics, None, places, records)
