"""A table's rows to text in which each document's rows are adjacent."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import format_warnings, limits
from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.tables.column_spec import Rows
from daskmaxent.corpus.tables.values import bad_weight, topic_label, weights_in
from daskmaxent.corpus.words import BYTE_ORDER_MARK, WHITE_SPACE
from daskmaxent.errors import InputError, warn
from daskmaxent.storage.arrow import (
    EMPTY,
    from_numpy,
    from_strings,
    strings_to_bytes,
    to_numpy,
    with_newlines,
)
from daskmaxent.storage.bad_records import BadRecords, Location, LongTextStats
from daskmaxent.storage.decoding import MAX_LINE_BYTES, long_line_message
from daskmaxent.util.array_types import Bools, Ints, Longs

# Enough to notice a scattered table, at 32 MB however long the table is.
_MAX_REMEMBERED_DOCUMENTS = 1 << 22


class _Batch(NamedTuple):
    """Rows that have text. A row whose `doc` is "" is a document of its own."""

    text: pa.Array
    doc: pa.Array
    topic: pa.Array
    weight: pa.Array
    numbers: Longs
    unit: str


class TableReader:
    """Turns one table after another into pieces of text.

    Ids belong to their table, except that a table's last document may go on in the next, as in a
    data set that was written in parts.
    """

    def __init__(
        self, names: list[str], documents_matter: bool, verbatim: bool, faults: BadRecords
    ) -> None:
        """`names` are those of the text's, the documents', the topics' and the weights' columns."""
        self.names, self.documents_matter = names, documents_matter
        self.verbatim, self.faults = verbatim, faults
        self.doc_column, self.has_warned = names[1], False
        self.last_document: str | None = ""
        """None if another process read what came before. That process then compares the ids."""
        self.first_document: str | None = None
        self.most_held: int | None = None

    def pieces(self, table: Iterator[Rows], name: str, is_whole: bool) -> Iterator[TextBlock]:
        batches = self._batches(table, name)
        seen = _SeenDocuments()
        held: list[_Batch] = []
        size = 0
        for batch in batches:
            if not is_whole or (not held and _is_empty(batch.doc).all()):
                yield from self._piece(batch, name)
                continue
            held.append(batch)
            # As in a TSV file: a cell has a delimiter, where Arrow has an offset of eight bytes.
            columns = batch[:4] if self.names[3] else batch[:3]
            size += sum(column.nbytes - 7 * len(column) for column in columns)
            if self.most_held and size > self.most_held:
                raise InputError(f"{name}: a worker has too little memory to regroup this table.")
            if size > limits.MAX_REGROUPED_BYTES:
                break
        is_small = size <= limits.MAX_REGROUPED_BYTES
        if is_small and held and _is_scattered(pa.concat_arrays([batch.doc for batch in held])):
            yield from self._regrouped(held, name)
            return
        must_check = self.documents_matter and not is_small
        held.reverse()
        for batch in chain((held.pop() for _ in range(len(held))), batches):
            if must_check:
                seen.refuse_repeats(batch, name)
            yield from self._piece(batch, name)

    def _batches(self, table: Iterator[Rows], name: str) -> Iterator[_Batch]:
        for index, (cells, numbers, unit, header, _) in enumerate(table):
            for doubt in () if index else format_warnings.header_doubts(header, cells):
                self.faults.warn_about(name, doubt)
            blank = pa.repeat(EMPTY, len(numbers))
            text, doc, topic, weight = (cells.get(column, blank) for column in self.names)
            if self._leaves_out_long_cells(text):
                continue
            doc = pc.utf8_trim(doc, WHITE_SPACE + BYTE_ORDER_MARK)
            batch = _Batch(text, doc, topic, weight, numbers, unit)
            is_space = pc.ascii_is_space if self.verbatim else pc.utf8_is_space
            is_blank = _is_empty(text) | to_numpy(is_space(text))
            if self.names[3]:
                is_blank |= weights_in(weight) == 0
            if is_blank.any():
                batch = _taken(batch, np.flatnonzero(~is_blank))
            if self.doc_column in cells and self.documents_matter and not self.has_warned:
                unnamed = batch.numbers[_is_empty(batch.doc)]
                if len(unnamed):
                    self.has_warned = True
                    warn(
                        f"{name}, {unit} {unnamed[0]}: the {self.doc_column!r} cell is empty. Each "
                        "such row is a document of its own; fill in the cells to join them."
                    )
            if len(batch.numbers):
                yield batch

    def _leaves_out_long_cells(self, cells: pa.Array) -> bool:
        """The text will be refused, so the few other rows of the batch may go with them."""
        long_lines = self.faults.long_lines
        if cells.nbytes <= long_lines.max_bytes:
            return False
        rows = np.flatnonzero(to_numpy(pc.binary_length(cells)) > long_lines.max_bytes)
        for row in rows.tolist():
            long_lines.left_out.append(LongTextStats.of(memoryview(cells[row].as_buffer())))
        return bool(len(rows))

    def _regrouped(self, batches: list[_Batch], name: str) -> Iterator[TextBlock]:
        *columns, numbers, units = zip(*batches, strict=True)
        whole = _Batch._make([*map(pa.concat_arrays, columns), np.concatenate(numbers), units[0]])
        ids = to_numpy(whole.doc.dictionary_encode().indices)
        first_rows = np.unique(ids, return_index=True)[1][ids]
        unnamed = np.flatnonzero(_is_empty(whole.doc))
        first_rows[unnamed] = unnamed
        order = np.argsort(first_rows, kind="stable")
        return self._piece(_taken(whole, order), name, order)

    def _piece(self, batch: _Batch, name: str, order: Longs | None = None) -> Iterator[TextBlock]:
        text, offsets = _as_lines(batch)
        if bad := self._bad_rows(batch, text, offsets):
            for row, cause in sorted(bad.items()):
                self.faults.reject(Location(name, batch.unit, int(batch.numbers[row])), cause)
            kept = np.delete(np.arange(len(batch.numbers)), list(bad))
            if not len(kept):
                return
            batch, order = _taken(batch, kept), None if order is None else order[kept]
            text, offsets = _as_lines(batch)
        starts_document = _document_starts(batch.doc, self.last_document or "")
        if self.last_document is None:
            self.first_document, starts_document[0] = batch.doc[0].as_py(), False
        self.last_document = batch.doc[-1].as_py()
        labels, topics = _topic_ids(batch.topic)
        starts_segment = starts_document | (np.diff(topics, prepend=-2) != 0)
        if order is not None:
            starts_segment[1:] |= np.diff(order) != 1
        weights = weights_in(batch.weight) if self.names[3] else None
        if weights is not None:
            starts_segment[1:] |= np.diff(weights) != 0
        rows = np.flatnonzero(starts_segment)
        segments = np.zeros(len(rows), SEGMENT)
        segments["offset"] = offsets[rows]
        segments["topic"] = topics[rows]
        segments["starts_document"] = starts_document[rows]
        input_order = None if order is None else order[rows]
        places, weights = (batch.numbers, offsets[:-1]), None if weights is None else weights[rows]
        yield TextBlock(text, segments, labels, input_order, places, weights=weights)

    def _bad_rows(self, batch: _Batch, text: bytes, offsets: Longs) -> dict[int, str]:
        faults = () if self.faults.takes_any_word else limits.faults_in(text)
        bad = {
            int(np.searchsorted(offsets, offset, side="right")) - 1: cause
            for offset, cause in faults
        }
        too_long = np.flatnonzero(np.diff(offsets) > MAX_LINE_BYTES + 1)
        bad |= dict.fromkeys(too_long.tolist(), long_line_message())
        for labels in (batch.doc, batch.topic) if self.faults.skips else ():
            garbled = np.flatnonzero(to_numpy(pc.match_substring(labels, "\0")))
            bad |= dict.fromkeys(garbled.tolist(), "a label holds a byte that is not valid.")
        unweighed = np.flatnonzero(np.isnan(weights_in(batch.weight))) if self.names[3] else ()
        return bad | {
            int(row): bad_weight("weight", batch.weight[row].as_py()) for row in unweighed
        }


def _is_empty(strings: pa.Array) -> Bools:
    return to_numpy(pc.binary_length(strings)) == 0


def _taken(batch: _Batch, rows: Longs) -> _Batch:
    columns = (column.take(from_numpy(rows)) for column in batch[:4])
    return _Batch._make([*columns, batch.numbers[rows], batch.unit])


def _document_starts(doc: pa.Array, previous: str) -> Bools:
    before = pa.concat_arrays([from_strings([previous]), doc[:-1]])
    return to_numpy(pc.not_equal(doc, before)) | _is_empty(doc)


def _named_starts(doc: pa.Array, previous: str) -> Longs:
    return np.flatnonzero(_document_starts(doc, previous) & ~_is_empty(doc))


def _is_scattered(doc: pa.Array) -> bool:
    runs = doc.take(from_numpy(_named_starts(doc, "")))
    return len(runs.unique()) < len(runs)


def _topic_ids(cells: pa.Array) -> tuple[tuple[str, ...], Ints]:
    encoded = cells.dictionary_encode()
    labels: dict[str, int] = {}
    ids = [
        labels.setdefault(label, len(labels)) if label else -1
        for label in map(topic_label, encoded.dictionary.to_pylist())
    ]
    return tuple(labels), np.array(ids, np.int32)[to_numpy(encoded.indices)]


def _as_lines(batch: _Batch) -> tuple[bytes, Longs]:
    """The rows' text with a line feed after each, and where each row begins."""
    text, offsets = strings_to_bytes(with_newlines(batch.text))
    # In a table, the blank line that this makes of a CRLF means nothing.
    return text.replace(b"\r", b"\n"), offsets


class _SeenDocuments:
    """Hashes of the ids of a table too large to regroup."""

    def __init__(self) -> None:
        self.hashes = np.empty(0, np.int64)
        self.last = ""

    def refuse_repeats(self, batch: _Batch, name: str) -> None:
        rows = _named_starts(batch.doc, self.last)
        self.last = batch.doc[-1].as_py()
        ids = batch.doc.take(from_numpy(rows)).to_pylist()
        hashes, firsts = np.unique(np.fromiter(map(hash, ids), np.int64), return_index=True)
        places = np.searchsorted(self.hashes, hashes)
        is_new = np.zeros(len(ids), np.bool_)
        is_new[firsts] = places == np.searchsorted(self.hashes, hashes, side="right")
        if not is_new.all():
            repeat = int(is_new.argmin())
            raise InputError(
                f"{name}, {batch.unit} {batch.numbers[rows[repeat]]}: document {ids[repeat]!r} "
                "began earlier, and other documents' rows lie between. Above "
                f"{limits.MAX_REGROUPED_BYTES >> 20} MiB a table is not regrouped: sort it "
                "by document with a stable sort, such as `sort -s -k1,1` on the rows."
            )
        if len(self.hashes) < _MAX_REMEMBERED_DOCUMENTS:
            self.hashes = np.insert(self.hashes, places, hashes)
