"""An n-gram model, or one topic of a topic model, written exactly as a back-off model.

p(w | c) = strength(c, w) * topic factor(w) / Z(c), and the back-off of c is Z(parent of c) / Z(c).
An n-gram's probability is known in the part that has its history, and its back-off in the part
that has it as a history. Each part writes both to the scratch file, and the back-offs are joined
to the lines as those are read.
"""

from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa import line_rows
from daskmaxent.formats.arpa.missing_prefixes import Prefixes
from daskmaxent.formats.arpa.parse_lines import LOG10_ZERO, ZERO_BACKOFF
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.read_ngrams import backoffs
from daskmaxent.formats.folder.partitions import linked_tree
from daskmaxent.formats.folder.parts import ModelParts
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import history_columns
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.progress import Progress

_NO_WORDS = np.empty(0, np.int32)
_Index = NDArray[np.int64]
"""A row for each piece of the scratch file: its address, start, end and number of records."""


def _address(parts: Longs, length: int, are_backoffs: bool) -> Longs:
    return parts + ((2 * length + are_backoffs) << 32)


class Merged(NamedTuple):
    """Two words that become one. It has the sum of their probabilities, and in a history it
    stands for the commoner."""

    rare: int
    common: int


def _merge_words(tree: NgramTree, strength: Floats, merged: Merged) -> tuple[Bools, Bools]:
    """Change the strengths; return which contexts and which features remain."""
    size = len(tree.context_parent)
    remains, has_common = tree.context_word != merged.rare, np.zeros(size, np.bool_)
    rare, common = (np.flatnonzero(tree.feature_word == word) for word in merged)
    longest = np.zeros((2, size), np.int32)
    for row, features in zip(longest, (rare, common), strict=True):
        row[tree.feature_context[features]] = features
    for first, end in zip(tree.context_levels[1:], tree.context_levels[2:], strict=False):
        parents = tree.context_parent[first:end]
        remains[first:end] &= remains[parents]
        longest[:, first:end] = np.maximum(longest[:, first:end], longest[:, parents])
    either = np.concatenate([rare, common])
    strength[either] = strength[longest[:, tree.feature_context[either]]].sum(axis=0)
    kept = remains[tree.feature_context]
    has_common[tree.feature_context[common]] = True
    kept[rare[has_common[tree.feature_context[rare]]]] = False
    return remains, kept


@dataclass(frozen=True)
class _PartWriter(ABC):
    """Sends a part's probabilities and back-offs to the scratch file."""

    stored: StoredModel
    division: ModelParts
    shared: Columns
    prefixes: Prefixes | None
    lacks_unknown: bool
    spool: Spool

    @abstractmethod
    def write(self, part: int) -> list[_Index]: ...

    def _tree(self, part: int) -> tuple[NgramTree, Floats]:
        own = list(self.division.parts[part].batches(self.division.split))
        own = [self.prefixes.added(part, own)] if self.prefixes else own
        rows = concatenate([self.shared, *own])
        del own
        return linked_tree(rows, history_columns(self.stored.order)), rows["weight"]

    def _first_feature(self, part: int) -> int:
        """Only the first part writes the shared n-grams."""
        return len(self.shared["word"]) if part else 0

    def _features(self, tree: NgramTree, part: int, length: int, kept: Bools | None) -> Any:
        """Those of one length that the part writes, as an index."""
        begin, end = tree.feature_levels[length - 1 : length + 1]
        begin = max(begin, self._first_feature(part))
        features = slice(begin, end) if kept is None else begin + np.flatnonzero(kept[begin:end])
        if self.lacks_unknown and begin == 0:
            return np.delete(np.arange(end), UNKNOWN)
        return features

    def _figures(self, log10: Floats) -> Ints:
        if not np.abs(log10).max(initial=0) < line_rows.LARGEST_LOGARITHM:
            raise InputError(
                f"{self.stored.folder.path}: some weights are too extreme to normalise. Train it "
                "again with a smaller --sigma2."
            )
        return line_rows.figures_of(log10)

    def _spooled(
        self, tree: NgramTree, found: line_rows.Records, length: int, are_backoffs: bool
    ) -> _Index:
        parts, counts, packed = line_rows.pack(tree, found, length)
        offsets, addresses = self.spool.append(packed), _address(parts, length, are_backoffs)
        return np.stack([addresses, offsets[:-1], offsets[1:], counts], axis=1)


@dataclass(frozen=True)
class _Copier(_PartWriter):
    """For a model that was read from ARPA. Its numbers stay, whether or not they sum to 1."""

    cells: Longs

    def write(self, part: int) -> list[_Index]:
        tree, _ = self._tree(part)
        context_words = tree.context_words()
        index = []
        for length in range(1, self.stored.order + 1):
            features = self._features(tree, part, length, None)
            contexts = tree.feature_context[features]
            words = tree.feature_word[features]
            histories = context_words.take(contexts, axis=1)
            log10, _ = lookup.scores(self.cells, words, histories)
            figures = self._figures(np.clip(log10, LOG10_ZERO, 0.0))
            lines = line_rows.Records(contexts, words, figures, np.full_like(words, part))
            index.append(self._spooled(tree, lines, length, False))
            if length < self.stored.order:
                log10 = backoffs(self.cells, np.vstack([words, histories[:-1]]))
                figures = self._figures(np.clip(log10, LOG10_ZERO, -LOG10_ZERO))
                index.append(self._spooled(tree, lines._replace(figures=figures), length, True))
        return index


@dataclass(frozen=True)
class _Normaliser(_PartWriter):
    merged: Merged | None

    def write(self, part: int) -> list[_Index]:
        tree, strength = self._tree(part)
        normalisers, remains, kept = np.empty(len(tree.context_parent)), None, None
        with np.errstate(all="ignore"):
            ngram_sums.partition_functions(tree, np.exp(strength, out=strength), normalisers)
            if self.merged:
                remains, kept = _merge_words(tree, strength, self.merged)
        first_context = int(tree.feature_context[self._first_feature(part)])
        index, owners = [], np.zeros(len(normalisers), np.int32)
        for length in range(1, self.stored.order + 1):
            features = self._features(tree, part, length, kept)
            lines = self._lines(tree, strength, normalisers, features, part)
            index.append(self._spooled(tree, lines, length, False))
            if length < self.stored.order:
                self._find_owners(tree, length, owners)
                begin, end = tree.context_levels[length : length + 2]
                own = slice(max(begin, first_context), end)
                sent = self._backoffs(tree, normalisers, own, remains, owners)
                index.append(self._spooled(tree, sent, length, True))
        return index

    def _lines(
        self, tree: NgramTree, strength: Floats, normalisers: Floats, features: Any, part: int
    ) -> line_rows.Records:
        contexts = tree.feature_context[features]
        with np.errstate(all="ignore"):
            log10 = np.log10(strength[features] / normalisers.take(contexts))
        figures = self._figures(np.clip(log10, LOG10_ZERO, 0.0, out=log10))
        words = tree.feature_word[features]
        return line_rows.Records(contexts, words, figures, np.full_like(words, part))

    def _backoffs(
        self, tree: NgramTree, normalisers: Floats, own: slice, remains: Bools | None, owners: Ints
    ) -> line_rows.Records:
        """Those that are not 0."""
        with np.errstate(all="ignore"):
            log10 = np.log10(normalisers.take(tree.context_parent[own]) / normalisers[own])
        if self.stored.is_from_arpa:  # A union of models, whose other back-offs are far larger.
            log10[log10 < np.log10(ZERO_BACKOFF) + 3] = LOG10_ZERO
        figures = self._figures(log10)
        sent = np.flatnonzero(figures if remains is None else figures * remains[own])
        contexts = (own.start + sent).astype(np.int32)
        return line_rows.Records(contexts, _NO_WORDS, figures[sent], owners[own][sent])

    def _find_owners(self, tree: NgramTree, length: int, owners: Ints) -> None:
        """For the contexts of one length: the part that has each as an n-gram."""
        level = slice(*tree.context_levels[length : length + 2])
        oldest, parents = tree.context_word[level], tree.context_parent[level]
        if length == 2:
            owners[level] = self.division.owners({"before_1": oldest})
        elif length > 2:
            owners[level] = owners.take(parents)
        if length == 3:
            last = tree.context_word.take(parents)
            split = np.flatnonzero(last < self.division.split)
            histories = {"before_1": last[split], "before_2": oldest[split]}
            owners[level][split] = self.division.owners(histories)


class Shuffled:
    """What the parts wrote."""

    def __init__(self, spool: Spool, index: _Index, parts: int, order: int) -> None:
        self._spool, self._index, self.parts = spool, index[np.argsort(index[:, 0])], parts
        self._addresses = self._index[:, 0].copy()
        counts = (self._pieces(0, parts, n, False)[:, 3].sum() for n in range(1, order + 1))
        self.counts = [int(count) for count in counts if count]
        """Of each order that is not empty."""

    def count(self, part: int, length: int) -> int:
        return int(self._pieces(part, part + 1, length, False)[:, 3].sum())

    def lines(self, part: int, length: int, with_backoffs: bool) -> IntRows:
        """A part's n-grams of one length, as `records` describes."""
        lines = self._rows(self._pieces(part, part + 1, length, False), length, with_backoffs)
        if with_backoffs:
            pieces = self._pieces(part, part + 1, length, True)
            line_rows.join(lines, self._rows(pieces, length, False))
        return lines

    def _pieces(self, first: int, end: int, length: int, are_backoffs: bool) -> _Index:
        bounds = _address(np.array([first, end], np.int64), length, are_backoffs)
        return self._index[slice(*np.searchsorted(self._addresses, bounds))]

    def _rows(self, pieces: _Index, length: int, has_room: bool) -> IntRows:
        rows = np.zeros((pieces[:, 3].sum(), length + 1 + has_room), np.int32)
        data = self._spool.read(pieces[:, 1:3].tolist(), line_rows.SPARE_BYTES)
        line_rows.unpack(data, length + 1, rows)
        return rows


def shuffle(
    stored: StoredModel,
    division: ModelParts,
    topic_id: int | None,
    merged: Merged | None,
    spool: Spool,
    runtime: ThreadRuntime,
    progress: Progress,
) -> Shuffled:
    """Only n-grams and topics are seen."""
    names, parts, prefixes = history_columns(stored.order), len(division.parts), None
    if (stored.drop_unknown or stored.lacks_prefixes) and stored.order > 2:
        prefixes = Prefixes.sent(division, names, stored.lacks_prefixes, spool, runtime)
    shared = prefixes.shared if prefixes else division.shared
    if topic_id is not None and (hidden := stored.feature_set.latent):
        (topics, words), weights = hidden.terms.pairs, hidden.weights
        shared["weight"][words[topics == topic_id]] += weights[topics == topic_id]
    common = stored, division, shared, prefixes, stored.lacks_unknown, spool
    writer: _PartWriter = _Normaliser(*common, merged)
    if stored.compiled and stored.is_from_arpa:
        writer = _Copier(*common, stored.compiled.cells)
    index: list[_Index] = []
    written: Any = runtime.map(writer.write, ((part,) for part in range(parts)))
    with closing(written):
        for done, pieces in enumerate(written, 1):
            index += pieces
            is_tenth = 10 * done // parts > 10 * (done - 1) // parts
            progress.advance(f"Part {done} of {parts}", done / parts, is_tenth and parts > 10)
    return Shuffled(spool, np.concatenate(index), parts, stored.order)
