"""Working out an ARPA file's lines a part at a time, and joining each to its back-off.

An n-gram's probability is known in the part that has its history, and its back-off in the part that
has it as a history. So each part writes *pieces* to a scratch file: its own lines, and back-offs
for the other parts. The two are joined as they are read. `line_rows.py` describes their rows.
"""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa import line_rows
from daskmaxent.formats.arpa.missing_prefixes import MissingPrefixes
from daskmaxent.formats.arpa.parse_lines import LOG10_ZERO, ZERO_BACKOFF
from daskmaxent.formats.backoff_weights import log10_backoffs, log10_probabilities, strengths_and_z
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.list_ngrams import lookup_backoffs
from daskmaxent.formats.folder.partitions import link_tree
from daskmaxent.formats.folder.parts import ModelParts
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import history_columns
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.progress import Progress

_NO_WORDS = np.empty(0, np.int32)
_Pieces = NDArray[np.int64]
"""Each piece has a row with these columns: its key, its span in the file, and its row count."""
_KEY = 0
_SPAN = slice(1, 3)
_ROW_COUNT = 3


def _piece_keys(parts: Longs, length: int, are_backoffs: bool) -> Longs:
    return parts + ((2 * length + are_backoffs) << 32)


class MergedWords(NamedTuple):
    """Two words that become one. It has the sum of their probabilities, and in a history it
    stands for the commoner."""

    rare: int
    common: int


class SpooledLines:
    """The lines and the back-offs that the parts wrote to the scratch file."""

    def __init__(self, spool: Spool, pieces: _Pieces, part_count: int, order: int) -> None:
        self._spool = spool
        self._pieces = pieces[np.argsort(pieces[:, _KEY], kind="stable")]
        self._keys = self._pieces[:, _KEY].copy()
        self.part_count = part_count
        counts = [self.count(0, part_count, length) for length in range(1, order + 1)]
        self.counts = [count for count in counts if count]
        """Each order that is not empty has this many lines."""

    def count(self, first_part: int, end_part: int, length: int) -> int:
        return int(self._find(first_part, end_part, length)[:, _ROW_COUNT].sum())

    def read(self, part: int, length: int, with_backoffs: bool) -> IntRows:
        """Return a part's lines of one length."""
        lines = self._unpack(self._find(part, part + 1, length), length, int(with_backoffs))
        if with_backoffs:
            pieces = self._find(part, part + 1, length, are_backoffs=True)
            line_rows.join_backoffs(lines, self._unpack(pieces, length, spare_columns=0))
        return lines

    def _find(self, first: int, end: int, length: int, are_backoffs: bool = False) -> _Pieces:
        """Return the pieces for a range of parts."""
        bounds = _piece_keys(np.array([first, end], np.int64), length, are_backoffs)
        return self._pieces[slice(*np.searchsorted(self._keys, bounds))]

    def _unpack(self, pieces: _Pieces, length: int, spare_columns: int) -> IntRows:
        rows = np.zeros((pieces[:, _ROW_COUNT].sum(), length + 1 + spare_columns), np.int32)
        data = self._spool.read(pieces[:, _SPAN].tolist(), line_rows.SPARE_BYTES)
        line_rows.unpack_rows(data, length + 1, rows)
        return rows


def spool_lines(
    stored: StoredModel,
    model: ModelParts,
    topic_id: int | None,
    merged: MergedWords | None,
    omitted_words: list[int],
    spool: Spool,
    runtime: ThreadRuntime,
    progress: Progress,
) -> SpooledLines:
    """Write every part's pieces. Of the features that are no n-grams, only a topic's are used.

    The `omitted_words` get no line, and must be in no longer n-gram.
    """
    prefixes = None
    if (stored.drop_unknown or stored.lacks_prefixes) and stored.order > 2:
        prefixes = MissingPrefixes(model, stored.order, stored.lacks_prefixes, spool, runtime)
    shared = prefixes.shared if prefixes else model.shared
    if topic_id is not None and (topic_features := stored.feature_set.latent):
        # With the topic fixed, its features act as unigrams.
        topics, words = topic_features.terms.pairs
        shared["weight"][words[topics == topic_id]] += topic_features.weights[topics == topic_id]
    writer = _PartWriter(stored, model, shared, prefixes, omitted_words, merged, spool)
    write = writer.convert_weights
    if stored.compiled and stored.is_from_arpa:
        write = partial(writer.copy_scores, stored.compiled.cells)
    part_count = len(model.parts)
    pieces: list[_Pieces] = []
    results: Any = runtime.map(write, ((part,) for part in range(part_count)))
    with closing(results):
        for done, part_pieces in enumerate(results, 1):
            pieces += part_pieces
            ends_a_tenth = 10 * done // part_count > 10 * (done - 1) // part_count
            is_logged = ends_a_tenth and part_count > 10
            progress.advance(f"Part {done} of {part_count}", done / part_count, is_logged)
    return SpooledLines(spool, np.concatenate(pieces), part_count, stored.order)


@dataclass(frozen=True)
class _PartWriter:
    """Writes a part's probabilities and back-offs to the scratch file."""

    stored: StoredModel
    model: ModelParts
    shared: Columns
    prefixes: MissingPrefixes | None
    omitted_words: list[int]
    merged: MergedWords | None
    spool: Spool

    def _read_part(self, part: int) -> tuple[NgramTree, Floats]:
        """Return the tree of its n-grams and the shared ones, and their weights."""
        batches = list(self.model.parts[part].batches(self.model.branch_keys))
        if self.prefixes:
            batches = [self.prefixes.add_to_part(part, batches)]
        rows = concatenate([self.shared, *batches])
        del batches
        tree = link_tree(rows, history_columns(self.stored.order), len(self.shared["word"]))
        return tree, rows["weight"]

    def _written_levels(self, tree: NgramTree, part: int) -> list[tuple[int, int]]:
        """Return each level with its contexts' length. Only the first part writes shared ones."""
        levels = list(enumerate(tree.level_lengths.tolist()))
        return levels[tree.first_local_level :] if part else levels

    def _written_features(self, tree: NgramTree, level: int, kept: Bools | None) -> Any:
        """Return a level's features, as a slice or as their numbers."""
        first, end = tree.feature_levels[level : level + 2]
        if self.omitted_words and level == 0:
            is_written = np.ones(end, np.bool_) if kept is None else kept[:end].copy()
            is_written[self.omitted_words] = False
            return np.flatnonzero(is_written)
        return slice(first, end) if kept is None else first + np.flatnonzero(kept[first:end])

    def _to_fixed_point(self, log10: Floats) -> Ints:
        if not np.abs(log10).max(initial=0) < line_rows.MAX_LOGARITHM:
            raise InputError(
                f"{self.stored.folder.path}: some weights are too extreme to normalise. Train it "
                "again with a smaller --sigma2."
            )
        return line_rows.to_fixed_point(log10)

    def _write_pieces(
        self, tree: NgramTree, rows: line_rows.RowsToPack, length: int, are_backoffs: bool
    ) -> _Pieces:
        parts, row_counts, packed = line_rows.pack_rows(tree, rows, length)
        offsets = self.spool.append(packed)
        keys = _piece_keys(parts, length, are_backoffs)
        return np.stack([keys, offsets[:-1], offsets[1:], row_counts], axis=1)

    def copy_scores(self, cells: Longs, part: int) -> list[_Pieces]:
        """A model that was read from ARPA keeps its numbers, whether or not they sum to 1."""
        tree, _ = self._read_part(part)
        context_words = tree.context_words()
        pieces = []
        for level, context_length in self._written_levels(tree, part):
            length = context_length + 1
            features = self._written_features(tree, level, None)
            contexts = tree.feature_context[features]
            words = tree.feature_word[features]
            histories = context_words.take(contexts, axis=1)
            log10, _ = lookup.score_ngrams(cells, words, histories)
            values = self._to_fixed_point(np.clip(log10, LOG10_ZERO, 0.0))
            rows = line_rows.RowsToPack(contexts, words, values, np.full_like(words, part))
            pieces.append(self._write_pieces(tree, rows, length, are_backoffs=False))
            if length < self.stored.order:
                log10 = lookup_backoffs(cells, np.vstack([words, histories[:-1]]))
                values = self._to_fixed_point(np.clip(log10, LOG10_ZERO, -LOG10_ZERO))
                rows = line_rows.RowsToPack(contexts, words, values, rows.parts)
                pieces.append(self._write_pieces(tree, rows, length, are_backoffs=True))
        return pieces

    def convert_weights(self, part: int) -> list[_Pieces]:
        """A trained model's weights are converted a level at a time, which bounds the memory."""
        tree, weights = self._read_part(part)
        strengths, z = strengths_and_z(tree, weights)
        kept_contexts = kept_features = None
        if self.merged:
            kept_contexts, kept_features = _merge_words(tree, strengths, self.merged)
        owners = self._find_owners(tree)
        pieces = []
        for level, length in self._written_levels(tree, part):
            features = self._written_features(tree, level, kept_features)
            rows = self._probability_rows(tree, strengths, z, features, part)
            pieces.append(self._write_pieces(tree, rows, length + 1, are_backoffs=False))
            if length:
                contexts = slice(*tree.context_levels[level : level + 2])
                rows = self._backoff_rows(tree, z, contexts, kept_contexts, owners)
                pieces.append(self._write_pieces(tree, rows, length, are_backoffs=True))
        return pieces

    def _probability_rows(
        self, tree: NgramTree, strengths: Floats, z: Floats, features: Any, part: int
    ) -> line_rows.RowsToPack:
        contexts = tree.feature_context[features]
        log10 = log10_probabilities(strengths[features], contexts, z)
        values = self._to_fixed_point(np.clip(log10, LOG10_ZERO, 0.0, out=log10))
        words = tree.feature_word[features]
        return line_rows.RowsToPack(contexts, words, values, np.full_like(words, part))

    def _backoff_rows(
        self, tree: NgramTree, z: Floats, contexts: slice, kept: Bools | None, owners: Ints
    ) -> line_rows.RowsToPack:
        """A back-off whose log10 rounds to 0 gets no row."""
        log10 = log10_backoffs(tree, contexts, z)
        if self.stored.is_from_arpa:
            # It is a static interpolation, in which any back-off that is not 0 is far larger.
            log10[log10 < np.log10(ZERO_BACKOFF) + 3] = LOG10_ZERO
        values = self._to_fixed_point(log10)
        if kept is not None:
            values[~kept[contexts]] = 0
        nonzero = np.flatnonzero(values)
        context_ids = (contexts.start + nonzero).astype(np.int32)
        parts = owners[contexts][nonzero]
        return line_rows.RowsToPack(context_ids, _NO_WORDS, values[nonzero], parts)

    def _find_owners(self, tree: NgramTree) -> Ints:
        """Return the part that has each context as an n-gram.

        That n-gram's history is the context without its last word. While the history is split, the
        n-gram is shared. Once an older word leads into a branch, longer contexts stay in its part.
        """
        branch_keys = self.model.branch_keys
        owners = np.zeros(len(tree.context_parent), np.int32)
        split_history = np.zeros_like(owners)  # It is `ABSENT` for a history in a branch.
        for number in np.flatnonzero(tree.level_lengths > 1):
            level = slice(*tree.context_levels[number : number + 2])
            parents = tree.context_parent[level]
            owners[level] = owners.take(parents)
            split_history[level] = split_history.take(parents)
            open_contexts = level.start + np.flatnonzero(split_history[level] != ABSENT)
            histories, older = split_history[open_contexts], tree.context_word[open_contexts]
            longer = split_history[open_contexts] = branch_keys.split.children(histories, older)
            found = self.model.owners(branch_keys.of(histories, older))
            owners[open_contexts] = np.where(longer == ABSENT, found, 0)
        return owners


def _merge_words(tree: NgramTree, strengths: Floats, merged: MergedWords) -> tuple[Bools, Bools]:
    """Give both words the sum of their strengths. Return which contexts and features are kept."""
    context_count = len(tree.context_parent)
    rare = np.flatnonzero(tree.feature_word == merged.rare)
    common = np.flatnonzero(tree.feature_word == merged.common)
    # For each of the two words and each context, find the longest feature that fires.
    longest = np.zeros((2, context_count), np.int32)
    longest[0, tree.feature_context[rare]] = rare
    longest[1, tree.feature_context[common]] = common
    kept_contexts = tree.context_word != merged.rare
    for first, end in pairwise(tree.context_levels[1:]):
        parents = tree.context_parent[first:end]
        kept_contexts[first:end] &= kept_contexts[parents]
        longest[:, first:end] = np.maximum(longest[:, first:end], longest[:, parents])
    either = np.concatenate([rare, common])
    with np.errstate(all="ignore"):
        strengths[either] = strengths[longest[:, tree.feature_context[either]]].sum(axis=0)
    # Where a context has both words, the commoner's feature stands for them.
    kept_features = kept_contexts[tree.feature_context]
    has_common = np.zeros(context_count, np.bool_)
    has_common[tree.feature_context[common]] = True
    kept_features[rare[has_common[tree.feature_context[rare]]]] = False
    return kept_contexts, kept_features
