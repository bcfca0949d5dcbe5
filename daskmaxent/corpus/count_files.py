"""Count files, as SRILM writes them and as Google's Web 1T has them: on each line an n-gram, white
space and a count. They are read as text whose lines are the n-grams, with the counts as weights."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from daskmaxent.corpus.blocks import SEGMENT, TextBlock
from daskmaxent.corpus.fields import Rows
from daskmaxent.corpus.reading import Reader
from daskmaxent.corpus.weights import Weighing, bad_weight, weights_in
from daskmaxent.corpus.words import ASCII_SPACE, white_space
from daskmaxent.errors import InputError
from daskmaxent.faults import Faults, Place
from daskmaxent.options import ReadOptions
from daskmaxent.storage.buffers import cut_strings, from_numpy, joined_bytes, to_numpy
from daskmaxent.storage.lines import ended
from daskmaxent.storage.text import Lines, count_lines, line_offsets

BESIDE_GOOGLES_COUNTS = re.compile(r"(^|[/\\])[0-9]+gms[/\\](vocab_cs(\.\w+)?|total|[^/\\]*\.idx)$")
"""The unigrams again in another order, their sum, and indexes."""
_BY_YEAR = re.compile(rb"[^\t\n]+\t[0-9]{4}(\t[0-9]+){2,3}\n|[^\t\n]+\t[0-9]{4},[0-9]+,[0-9]+\s")


class CountReader(Reader):
    def is_table(self, sample: bytes, path: str, faults: Faults) -> bool:
        return False

    def table(
        self, rows: Iterator[Rows], name: str, begins_file: bool = True, is_whole: bool = True
    ) -> Iterator[TextBlock]:
        raise InputError(
            f"{name}: --counts reads lines of text, and this is a table. Write each n-gram and its "
            "count on a line; for sentences with counts, give --weight-column instead."
        )

    def plain(
        self, chunks: Iterable[Lines], name: str, begins_file: bool = True
    ) -> Iterator[TextBlock]:
        for chunk in chunks:
            if begins_file and _BY_YEAR.match(chunk.text):
                raise InputError(
                    f"{name} has counts by year, as Google Books' n-grams do. Keep each n-gram and "
                    "one count on a line; the counts of repeated n-grams are added."
                )
            begins_file, self._next_line = False, chunk.first_line + count_lines(chunk.text)
            if (piece := self._piece(chunk, name)) is not None:
                yield piece

    def _piece(self, chunk: Lines, name: str) -> TextBlock | None:
        lines = pc.ascii_trim(cut_strings(chunk.text, line_offsets(chunk.text)), ASCII_SPACE)
        halves = pc.ascii_split_whitespace(lines, max_splits=1, reverse=True)
        cells, offsets = halves.values, to_numpy(halves.offsets)
        ngrams, written = (cells.take(from_numpy(at)) for at in (offsets[:-1], offsets[1:] - 1))
        ngrams, counts = pc.utf8_trim(ngrams, white_space(self.verbatim)), weights_in(written)
        is_whole = (np.diff(offsets) == 2) & (to_numpy(pc.binary_length(ngrams)) > 0)
        is_blank, faults = to_numpy(pc.binary_length(lines)) == 0, self._bad_lines(chunk)
        for line in np.flatnonzero(~is_blank & (~is_whole | np.isnan(counts))).tolist():
            lone = "it should have an n-gram, white space and a count, and has one field."
            cause = bad_weight("count", written[line].as_py()) if is_whole[line] else lone
            faults.setdefault(line, cause)
            if not self.faults.skips:
                break
        for line, cause in sorted(faults.items()):
            self.faults.bad_record(Place(name, "line", chunk.first_line + line), cause)
            is_whole[line] = False
        if not len(kept := np.flatnonzero(is_whole & (counts > 0))):
            return None
        text, starts = joined_bytes(ended(ngrams.take(from_numpy(kept))))
        segments = np.zeros(len(kept), SEGMENT)
        segments["offset"], segments["topic"] = starts[:-1], -1
        return TextBlock(text, segments, weights=counts[kept])


def new_reader(
    options: ReadOptions, verbatim: bool, documents: bool, topics: bool, weighing: Weighing
) -> Reader:
    kind = CountReader if weighing.are_counts else Reader
    return kind(options, verbatim, documents, topics, weighing.column)
