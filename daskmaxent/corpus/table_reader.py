"""Turning a table's rows into text in which each document's rows are adjacent.

A table is *scattered* if they are not. A small one is then *regrouped*: its documents are put in
the order of their first rows. A large one is refused if documents matter.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import format_warnings, limits
from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.tables.column_spec import TableRows
from daskmaxent.corpus.tables.values import bad_weight_message, parse_weights, topic_label
from daskmaxent.corpus.words import BYTE_ORDER_MARK, WHITE_SPACE
from daskmaxent.errors import InputError, warn
from daskmaxent.storage.arrow import (
    EMPTY,
    from_strings,
    strings_to_bytes,
    take_strings,
    to_numpy,
    with_newlines,
)
from daskmaxent.storage.bad_records import BadRecords, Location, LongTextStats
from daskmaxent.storage.decoding import MAX_LINE_BYTES, long_line_message
from daskmaxent.util.array_types import Bools, Ints, Longs

_MAX_REMEMBERED_DOCUMENTS = 1 << 22
"""This is enough to notice a scattered table, and takes 32 MB however long the table is."""


class ColumnNames(NamedTuple):
    """A column that is not to be read has an empty name."""

    text: str
    doc: str
    topic: str
    weight: str


class _RowBatch(NamedTuple):
    """Rows that have text. A row whose `doc` is empty is a document by itself."""

    text: pa.Array
    doc: pa.Array
    topic: pa.Array
    weight: pa.Array
    numbers: Longs
    unit: str

    def take(self, rows: Longs) -> "_RowBatch":
        text, doc, topic, weight = (take_strings(column, rows) for column in self[:4])
        return _RowBatch(text, doc, topic, weight, self.numbers[rows], self.unit)

    def as_lines(self) -> tuple[bytes, Longs]:
        """Return the rows' text with a line feed after each, and the rows' offsets in it."""
        text, offsets = strings_to_bytes(with_newlines(self.text))
        # A CRLF becomes a blank line, which means nothing in a table.
        return text.replace(b"\r", b"\n"), offsets


class TableReader:
    """Turns one table after another into pieces of text.

    Document ids belong to their table, except that a table's last document may go on in the next,
    as in a data set that was written in parts.
    """

    def __init__(
        self, names: ColumnNames, documents_matter: bool, verbatim: bool, bad_records: BadRecords
    ) -> None:
        self.last_document: str | None = ""
        """None means that another process read what came before, and will compare the ids."""
        self.first_document: str | None = None
        self.max_held_bytes: int | None = None
        self._names = names
        self._documents_matter = documents_matter
        self._verbatim = verbatim
        self._bad_records = bad_records
        self._warns_of_empty_ids = documents_matter

    def read(self, table: Iterator[TableRows], name: str, is_whole: bool) -> Iterator[TextBlock]:
        """A whole table with document ids is held until it ends or proves too large to regroup."""
        batches = self._read_batches(table, name)
        held = deque[_RowBatch]()
        held_bytes = 0
        for batch in batches:
            if not is_whole or (not held and _is_empty(batch.doc).all()):
                yield from self._make_piece(batch, name)
                continue
            held.append(batch)
            # The size is that of a TSV file, whose cells have one byte where Arrow's have eight.
            columns = batch[:4] if self._names.weight else batch[:3]
            held_bytes += sum(column.nbytes - 7 * len(column) for column in columns)
            if self.max_held_bytes and held_bytes > self.max_held_bytes:
                raise InputError(f"{name}: a worker has too little memory to regroup this table.")
            if held_bytes > limits.MAX_REGROUPED_BYTES:
                break
        is_small = held_bytes <= limits.MAX_REGROUPED_BYTES
        if is_small and held and _is_scattered(pa.concat_arrays([batch.doc for batch in held])):
            yield from self._regroup(held, name)
            return
        batches = chain((held.popleft() for _ in range(len(held))), batches)
        if self._documents_matter and not is_small:
            batches = _refuse_scattered(batches, name)
        for batch in batches:
            yield from self._make_piece(batch, name)

    def _read_batches(self, table: Iterator[TableRows], name: str) -> Iterator[_RowBatch]:
        is_space = pc.ascii_is_space if self._verbatim else pc.utf8_is_space
        for index, (cells, numbers, unit, header, *_) in enumerate(table):
            if index == 0 and (message := format_warnings.header_warning(header, cells)):
                self._bad_records.warn_about(name, message)
            is_on_worker = self.max_held_bytes is not None
            if is_on_worker and self._documents_matter and self._names.doc in cells:
                raise InputError(f"{name}: a worker cannot tell whether a document began earlier.")
            absent = pa.repeat(EMPTY, len(numbers))
            text, doc, topic, weight = (cells.get(column, absent) for column in self._names)
            if self._note_long_cells(text):
                continue  # The text will be refused, so the batch's other rows may go too.
            doc = pc.utf8_trim(doc, WHITE_SPACE + BYTE_ORDER_MARK)
            batch = _RowBatch(text, doc, topic, weight, numbers, unit)
            is_blank = _is_empty(text) | to_numpy(is_space(text))
            if self._names.weight:
                is_blank |= parse_weights(weight) == 0
            if is_blank.any():
                batch = batch.take(np.flatnonzero(~is_blank))
            if self._warns_of_empty_ids and self._names.doc in cells:
                unnamed = batch.numbers[_is_empty(batch.doc)]
                if len(unnamed):
                    self._warns_of_empty_ids = False
                    warn(
                        f"{name}, {unit} {unnamed[0]}: the {self._names.doc!r} cell is empty. Each "
                        "such row is a document of its own; fill in the cells to join them."
                    )
            if len(batch.numbers):
                yield batch

    def _note_long_cells(self, cells: pa.Array) -> bool:
        """Measure the cells that are too long for the memory, and return whether there are any.

        Unlike a long line of text, a Parquet cell has been decoded whole by now.
        """
        long_lines = self._bad_records.long_lines
        if cells.nbytes <= long_lines.max_bytes:
            return False
        rows = np.flatnonzero(to_numpy(pc.binary_length(cells)) > long_lines.max_bytes)
        for row in rows.tolist():
            long_lines.left_out.append(LongTextStats.of(memoryview(cells[row].as_buffer())))
        return len(rows) > 0

    def _regroup(self, batches: Sequence[_RowBatch], name: str) -> Iterator[TextBlock]:
        *columns, numbers, units = zip(*batches, strict=True)
        text, doc, topic, weight = map(pa.concat_arrays, columns)
        table = _RowBatch(text, doc, topic, weight, np.concatenate(numbers), units[0])
        ids = to_numpy(table.doc.dictionary_encode().indices)
        first_rows = np.unique(ids, return_index=True)[1][ids]
        unnamed = np.flatnonzero(_is_empty(table.doc))
        first_rows[unnamed] = unnamed
        order = np.argsort(first_rows, kind="stable")
        return self._make_piece(table.take(order), name, order)

    def _make_piece(
        self, batch: _RowBatch, name: str, order: Longs | None = None
    ) -> Iterator[TextBlock]:
        """Yield one piece, unless every row is bad. `order` has regrouped rows' old positions."""
        text, offsets = batch.as_lines()
        if causes := self._find_bad_rows(batch, text, offsets):
            for row, cause in sorted(causes.items()):
                self._bad_records.reject(Location(name, batch.unit, int(batch.numbers[row])), cause)
            good_rows = np.delete(np.arange(len(batch.numbers)), list(causes))
            if not len(good_rows):
                return
            batch = batch.take(good_rows)
            order = None if order is None else order[good_rows]
            text, offsets = batch.as_lines()

        starts_document = _starts_document(batch.doc, self.last_document or "")
        if self.last_document is None:
            self.first_document = batch.doc[0].as_py()
            starts_document[0] = False
        self.last_document = batch.doc[-1].as_py()
        labels, topics = _encode_topics(batch.topic)
        weights = parse_weights(batch.weight) if self._names.weight else None

        starts_segment = starts_document | (np.diff(topics, prepend=-2) != 0)
        if order is not None:
            starts_segment[1:] |= np.diff(order) != 1
        if weights is not None:
            starts_segment[1:] |= np.diff(weights) != 0
        first_rows = np.flatnonzero(starts_segment)
        segments = np.zeros(len(first_rows), SEGMENT)
        segments["offset"] = offsets[first_rows]
        segments["topic"] = topics[first_rows]
        segments["starts_document"] = starts_document[first_rows]
        input_order = None if order is None else order[first_rows]
        weights = None if weights is None else weights[first_rows]
        rows = batch.numbers, offsets[:-1]
        yield TextBlock(text, segments, labels, input_order, rows, weights=weights)

    def _find_bad_rows(self, batch: _RowBatch, text: bytes, offsets: Longs) -> dict[int, str]:
        causes = {} if self._bad_records.accepts_any_word else limits.find_bad_rows(text, offsets)
        too_long = np.flatnonzero(np.diff(offsets) > MAX_LINE_BYTES + 1)
        causes |= dict.fromkeys(too_long.tolist(), long_line_message())
        if self._bad_records.skips:  # Decoding has then put a NUL for each byte that is not valid.
            for labels in (batch.doc, batch.topic):
                garbled = np.flatnonzero(to_numpy(pc.match_substring(labels, "\0")))
                causes |= dict.fromkeys(garbled.tolist(), "a label holds a byte that is not valid.")
        if self._names.weight:
            for row in np.flatnonzero(np.isnan(parse_weights(batch.weight))).tolist():
                causes[row] = bad_weight_message("weight", batch.weight[row].as_py())
        return causes


def _is_empty(strings: pa.Array) -> Bools:
    return to_numpy(pc.binary_length(strings)) == 0


def _starts_document(doc: pa.Array, previous_id: str) -> Bools:
    previous_ids = pa.concat_arrays([from_strings([previous_id]), doc[:-1]])
    return to_numpy(pc.not_equal(doc, previous_ids)) | _is_empty(doc)


def _run_starts(doc: pa.Array, previous_id: str) -> Longs:
    """Return the first row of each run of one id, leaving out the rows that have none."""
    return np.flatnonzero(_starts_document(doc, previous_id) & ~_is_empty(doc))


def _is_scattered(doc: pa.Array) -> bool:
    run_ids = take_strings(doc, _run_starts(doc, ""))
    return len(run_ids.unique()) < len(run_ids)


def _encode_topics(cells: pa.Array) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct labels, and each cell's index among them or -1."""
    encoded = cells.dictionary_encode()
    labels: dict[str, int] = {}
    ids = [
        labels.setdefault(label, len(labels)) if label else -1
        for label in map(topic_label, encoded.dictionary.to_pylist())
    ]
    return tuple(labels), np.array(ids, np.int32)[to_numpy(encoded.indices)]


def _refuse_scattered(batches: Iterable[_RowBatch], name: str) -> Iterator[_RowBatch]:
    """Pass on the rows of a table that is too large to regroup, until a document comes again."""
    seen = np.empty(0, np.int64)  # These are the sorted hashes of the ids.
    last_id = ""
    for batch in batches:
        rows = _run_starts(batch.doc, last_id)
        last_id = batch.doc[-1].as_py()
        ids = take_strings(batch.doc, rows).to_pylist()
        hashes, first_runs = np.unique(np.fromiter(map(hash, ids), np.int64), return_index=True)
        positions = np.searchsorted(seen, hashes)
        is_new = np.zeros(len(ids), np.bool_)
        is_new[first_runs] = positions == np.searchsorted(seen, hashes, side="right")
        if not is_new.all():
            repeat = int(is_new.argmin())
            raise InputError(
                f"{name}, {batch.unit} {batch.numbers[rows[repeat]]}: document {ids[repeat]!r} "
                "began earlier, and other documents' rows lie between. Above "
                f"{limits.MAX_REGROUPED_BYTES >> 20} MiB a table is not regrouped: sort it "
                "by document with a stable sort, such as `sort -s -k1,1` on the rows."
            )
        if len(seen) < _MAX_REMEMBERED_DOCUMENTS:
            seen = np.insert(seen, positions, hashes)
        del ids
        yield batch
