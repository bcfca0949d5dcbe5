"""Reading that keeps track of *records*: each line of plain text or row of a table, blank or not.

A blank line between JSON objects is no record. A table's records wait in a queue until the piece
that has their text, or a later record's, comes out of the usual reader.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.reader import CorpusReader, FileSpan
from daskmaxent.corpus.tables.column_spec import ColumnSpec, TableRows, match_columns
from daskmaxent.corpus.words import split_utterance_ids
from daskmaxent.options import ReadOptions
from daskmaxent.storage.arrow import bytes_to_strings, from_numpy, from_strings
from daskmaxent.storage.decoding import LineChunk, line_offsets
from daskmaxent.storage.raw_columns import RawColumn, raw_table
from daskmaxent.util.array_types import Longs

RECORD_COLUMN = "record"
PLAIN = "plain text"
JSON_LINES = "JSON Lines"
DELIMITED = "TSV or CSV"
PARQUET = "Parquet"


class RecordFormat(NamedTuple):
    """What the reader took a file for."""

    name: str = PLAIN
    header: tuple[str, ...] = ()
    """These are the names of the columns of TSV or CSV, which also has the next two."""
    delimiter: bytes = b""
    header_lines: int = 0

    @classmethod
    def of(cls, rows: TableRows) -> "RecordFormat":
        if rows.header_lines:
            return cls(DELIMITED, tuple(rows.header), rows.delimiter, rows.header_lines)
        return cls(PARQUET if rows.unit == "row" else JSON_LINES)


class RecordPlaces(NamedTuple):
    """Where some records of one file lie. Record i has the lines or rows from `firsts[i]` to before
    `ends[i]`, which count from 1."""

    firsts: Longs
    ends: Longs
    format: RecordFormat
    file: int = 0
    """The file's place among the inputs."""
    bytes_read: int = 0
    """How far the reader had come, over all the inputs."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordBlock(TextBlock):
    """For each record that has text, `rows` gives its index among `records` and its offset."""

    records: list[pa.Table]
    """The tables hold each record's number and the kept columns."""
    places: RecordPlaces


class _PendingRecords(NamedTuple):
    places: RecordPlaces
    kept: Mapping[str, RawColumn]


class RecordReader(CorpusReader):
    def __init__(
        self,
        options: ReadOptions,
        verbatim: bool,
        documents_matter: bool,
        topics_matter: bool,
        keep: Sequence[str],
    ) -> None:
        super().__init__(options, verbatim, documents_matter, topics_matter)
        text, *labels = self.columns
        if not documents_matter:  # Without that column, a table is not held to be regrouped.
            labels = [label for label in labels if label.required or label.name != self.doc_column]
        self._kept_columns = [ColumnSpec(name, True, "--keep", is_kept=True) for name in keep]
        self.columns = [text._replace(counts_blanks=True), *labels, *self._kept_columns]
        self.record_count = 0
        self._skipped = self.bad_records.skipped_numbers = list[int]()
        """The lines or rows that were skipped and are not in `record_count` yet."""
        # A model takes bad words for unknown ones. But where records are skipped, a NUL stands for
        # a byte that is not valid.
        self.bad_records.accepts_any_word = not self.bad_records.skips

    def read_spans(self, spans: Iterable[FileSpan]) -> Iterator[TextBlock]:
        for file, span in enumerate(spans):
            for block in cast(Iterator[RecordBlock], super().read_spans([span])):
                places = block.places._replace(file=file, bytes_read=self.bytes_read)
                yield replace(block, places=places)

    def read_table(
        self, table: Iterator[TableRows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        queue = deque[_PendingRecords]()

        def queued_rows() -> Iterator[TableRows]:
            for rows in table:
                if len(rows.numbers):
                    ends = rows.numbers + 1 if rows.ends is None else rows.ends
                    places = RecordPlaces(rows.numbers, ends, RecordFormat.of(rows))
                    queue.append(_PendingRecords(places, rows.kept))
                yield rows

        for piece in super().read_table(queued_rows(), name, begins_file, is_whole):
            assert piece.rows is not None
            last_number = piece.rows[0].max()
            due = []
            while queue and queue[0].places.firsts[0] <= last_number:
                due.append(queue.popleft())
            yield self._make_block(piece, due)
        for pending in queue:
            yield self._make_block(None, [pending])
        self.record_count += len(self._skipped)
        self._skipped.clear()

    def read_plain(
        self, chunks: Iterable[LineChunk], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        header = ["id", "text"] if self.options.utterance_ids else ["text"]
        location = f"{name}, which is read as plain text"
        positions = match_columns(header, self._kept_columns, location)
        for chunk in chunks:
            if not chunk.text:
                continue
            pieces = list(super().read_plain([chunk], name, begins_file))
            piece = pieces[0] if pieces else None  # A chunk makes one piece at most.
            begins_file = False
            offsets = line_offsets(chunk.text)
            numbers = chunk.first_line + np.arange(len(offsets) - 1, dtype=np.int64)
            is_in_piece = ~np.isin(numbers, self._skipped)
            columns = []
            if self.options.utterance_ids:
                ids, texts = zip(*split_utterance_ids(chunk.text, self.verbatim), strict=True)
                is_in_piece &= [bool(text) or not id for id, text in zip(ids, texts, strict=True)]
                columns = [from_strings(ids), from_strings(texts)]
            elif positions:
                columns = [pc.utf8_rtrim(bytes_to_strings(chunk.text, offsets), "\n")]
            if piece:
                piece = replace(piece, rows=(numbers[is_in_piece], line_offsets(piece.text)[:-1]))
            kept = {key: RawColumn(columns[position]) for key, position in positions.items()}
            places = RecordPlaces(numbers, numbers + 1, RecordFormat())
            yield self._make_block(piece, [_PendingRecords(places, kept)])

    def _make_block(self, piece: TextBlock | None, due: list[_PendingRecords]) -> RecordBlock:
        """Number the records. One that is skipped has no result, but uses up its number."""
        records = []
        numbers_read = []
        ends_read = []
        for (numbers, ends, *_), kept in due:
            skipped = np.unique(np.array(self._skipped, np.int64))
            rows = np.flatnonzero(~np.isin(numbers, skipped))
            skipped_before = np.searchsorted(skipped, numbers[rows])
            record_numbers = self.record_count + 1 + np.arange(len(rows)) + skipped_before
            columns = {RECORD_COLUMN: RawColumn(from_numpy(record_numbers))}
            columns |= {key: column.take(rows) for key, column in kept.items()}
            records.append(raw_table(columns))
            numbers_read.append(numbers[rows])
            ends_read.append(ends[rows])
            self._skipped[:] = skipped[skipped > numbers[-1]].tolist()
            self.record_count += len(rows) + len(skipped) - len(self._skipped)
        firsts = np.concatenate(numbers_read)
        places = RecordPlaces(firsts, np.concatenate(ends_read), due[0].places.format)
        if piece is None or piece.rows is None:
            segments = np.array([(0, -1, False, False)], SEGMENT)
            no_rows = np.empty(0, np.int64)
            piece = TextBlock(b"\n", segments, rows=(no_rows, no_rows))
        assert piece.rows is not None
        numbers, offsets = piece.rows
        rows_with_text = np.searchsorted(firsts, numbers), offsets
        return RecordBlock(
            piece.text,
            piece.segments,
            piece.topics,
            rows=rows_with_text,
            records=records,
            places=places,
        )
