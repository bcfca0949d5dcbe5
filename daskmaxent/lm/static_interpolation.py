"""Back-off models as one model of ours, with the words and the n-grams of them all.

A listed n-gram gets the mixture of the models' probabilities, and the other words of its context
share what is left as they do after the shorter context. That is how one ARPA file becomes a prior,
and how several become one.
"""

from collections.abc import Sequence
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.formats.arpa.parse_lines import ZERO_BACKOFF, ZERO_BELOW
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.container import CompiledFile
from daskmaxent.formats.compiled.read_ngrams import backoffs, listed_after
from daskmaxent.formats.folder.partitions import SHARED, own_name
from daskmaxent.formats.folder.parts import USUAL_PART_NGRAMS, largest_part
from daskmaxent.formats.stored_model import MODEL, StoredModel, backoff_description
from daskmaxent.objective.ngram.suffix_tree import NgramTree, build_tree
from daskmaxent.objective.terms import history_columns
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, open_draft
from daskmaxent.text.vocabulary import (
    ABSENT,
    END,
    START,
    UNKNOWN,
    WORD_COPIES,
    Vocabulary,
    vocabulary_tables,
)
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.progress import Progress
from daskmaxent.util.sorting import sort_order

_NEGLIGIBLE = 1e-30
"""In a prior, a word that is less likely is taken for the rarest."""
_ZERO = 1e-120
"""Stands for a probability of 0, and is written as -99."""
_LEAST_LEFT = 1e-6
"""Of a context's mass, for the words that it does not list. Less is lost in a file's rounding."""
_START_SHARE = 0.02
_ROW_BYTES, _ROW_BYTES_AN_ORDER, _WORD_BYTES = 90, 16, 110


class InterpolationSource(NamedTuple):
    compiled: CompiledFile
    words: Vocabulary
    size: ModelSize
    share: float
    lacks_unknown: bool = False


class _Placed(NamedTuple):
    member: InterpolationSource
    in_union: Ints
    """By its own word. As an index, `ABSENT` stays itself."""
    own: Ints
    """By the union's word; `UNKNOWN` for one that it lacks."""

    @classmethod
    def of(cls, member: InterpolationSource, in_union: Ints, words: int) -> "_Placed":
        own = np.append(np.full(words, UNKNOWN, np.int32), np.int32(ABSENT))
        own[in_union] = np.arange(len(in_union))
        return cls(member, np.append(in_union, np.int32(ABSENT)), own)

    def probabilities(self, histories: IntRows, words: Ints) -> Floats:
        """Times its share. It gives nothing to a word that only the others know."""
        compiled, outcomes = self.member.compiled, self.own[words]
        own = self.own[histories[: compiled.layout.order - 1]]
        log10 = lookup.scores(compiled.cells, outcomes, own)[0]
        return self.member.share * 10.0**log10 * ((outcomes != UNKNOWN) | (words == UNKNOWN))

    def never_backs_off(self, contexts: IntRows) -> Bools:
        return backoffs(self.member.compiled.cells, self.own[contexts]) < ZERO_BELOW


class _Union:
    def __init__(self, members: Sequence[InterpolationSource], keeps_zeros: bool) -> None:
        words, ids = members[0].words, []
        for member in members:
            words, in_union = words.extended(member.words)
            ids.append(in_union)
        self.words, self.order = words, max(each.compiled.layout.order for each in members)
        self.members = [_Placed.of(*each, len(words)) for each in zip(members, ids, strict=True)]
        self.names, every = history_columns(self.order), np.arange(len(words), dtype=np.int32)
        unigrams = self._mixed(np.full((self.order - 1, len(words)), ABSENT, np.int32), every)
        self._keeps_zeros = keeps_zeros
        self._rarest = unigrams[unigrams > _NEGLIGIBLE].min(initial=1)
        self.unigrams = self._floored(unigrams)
        self.unigrams[START] = 0
        self.unigrams /= self.unigrams.sum()

    def _mixed(self, histories: IntRows, words: Ints) -> Floats:
        return sum(each.probabilities(histories, words) for each in self.members)  # type: ignore[return-value]

    def _never_backs_off(self, histories: IntRows) -> Bools:
        """Where no member does, as in a grammar."""
        first, *others = self.members
        never = first.never_backs_off(histories)
        for member in others:
            never[never] = member.never_backs_off(histories[:, never])
        return never

    def _floored(self, probabilities: Floats) -> Floats:
        if self._keeps_zeros:
            return np.where(probabilities > 10**ZERO_BELOW, probabilities, _ZERO)
        return np.where(probabilities > _NEGLIGIBLE, probabilities, self._rarest)

    def shared_table(self) -> Columns:
        """The usual word weighs 0, as a new word will."""
        weights = np.log(self.unigrams[END:])
        absent = dict.fromkeys(self.names, np.full(len(weights), ABSENT, np.int32))
        words = np.arange(END, len(self.words), dtype=np.int32)
        return absent | {"word": words, "weight": weights - np.median(weights)}

    def _tree(self, first: int, end: int) -> NgramTree:
        """Of the histories that end in these words."""
        found = [np.empty((self.order, 0), np.int32)]
        for member, in_union, _ in self.members:
            last = np.flatnonzero((first <= in_union) & (in_union < end)).astype(np.int32)
            for histories, words, _, _ in listed_after(member.compiled, last):
                rows = np.full((self.order, len(words)), ABSENT, np.int32)
                rows[: len(histories)], rows[-1] = in_union[histories], in_union[words]
                found.append(rows[:, words != START])
        rows = np.concatenate(found, axis=1)
        del found
        *columns, words = rows.take(sort_order(list(rows[:-1]), rows.shape[1]), axis=1)
        del rows
        return build_tree(columns, words, np.zeros(len(words)), len(self.words))[0]

    def write_part(
        self, number: int, first: int, end: int, to: Draft
    ) -> tuple[FileInfo, Longs, Longs]:
        """Also the number of its n-grams by order, and by the last word of the history."""
        tree, own = self._tree(first, end), slice(len(self.words), None)
        contexts, words = tree.feature_context[own], tree.feature_word[own]
        histories = tree.context_words().take(contexts, axis=1)
        listed = self._floored(self._mixed(histories, words))
        shorter = np.append(self.unigrams, listed)[tree.feature_parent[own]]
        left = [np.maximum(1 - np.bincount(contexts, p), _LEAST_LEFT) for p in (listed, shorter)]
        backoff = (left[0] / left[1])[contexts]
        if self._keeps_zeros:
            backoff[self._never_backs_off(histories)] = ZERO_BACKOFF
        weights = np.log(listed / shorter) - np.log(backoff)
        table = dict(zip(self.names, histories, strict=True), word=words, weight=weights)
        after = np.bincount(histories[0] - first, minlength=end - first)
        return to.write(own_name(number), table), np.diff(tree.feature_levels)[1:], after


def interpolation_bytes(sizes: Sequence[ModelSize]) -> tuple[int, int]:
    """What `write_interpolated` holds throughout, and what each task does."""
    counts, word_bytes = ModelSize.of_all(sizes)
    most_words = max(size.counts[0] for size in sizes)
    fixed = _WORD_BYTES * most_words * len(sizes) + WORD_COPIES * word_bytes
    rows = largest_part(sum(counts)) + counts[0]
    return fixed, (_ROW_BYTES + _ROW_BYTES_AN_ORDER * len(counts)) * rows


def write_interpolated(
    members: Sequence[InterpolationSource],
    path: str,
    what: str,
    budget: MemoryBudget,
    progress: Progress,
    keeps_zeros: bool,
) -> StoredModel:
    """A folder to be read at once, and then removed. Its words count as often as n-grams follow
    them, which is what sizes the shards of an adapted model.

    A merged file `keeps_zeros`: what every member forbids stays impossible. A prior does not, since
    its weights must be able to move.
    """
    for member in members:
        member.compiled.verify()
    fixed, task = interpolation_bytes([member.size for member in members])
    runtime = budget.runtime(fixed, task, what)
    union = _Union(members, keeps_zeros)
    ngrams = sum(sum(member.size.counts) for member in members)
    parts = np.cumsum(np.append(_START_SHARE, union.unigrams[END:])) * ngrams // USUAL_PART_NGRAMS
    cuts = [*np.flatnonzero(np.diff(parts, prepend=-1)).tolist(), len(parts)] * (union.order > 1)
    show = progress.counter(what, max(len(cuts) - 1, 1), "parts")
    receipts, sizes, after = [], np.zeros(union.order - 1, np.int64), list[Longs]()
    with open_draft(path, MODEL, durable=False) as draft:
        ranges = ((number, *each, draft) for number, each in enumerate(pairwise(cuts)))
        written: Any = runtime.map(union.write_part, ranges)
        with closing(written):
            for receipt, by_order, by_word in written:
                receipts.append(receipt)
                sizes, after = sizes + by_order, [*after, by_word]
                show(len(receipts))
        counts = np.concatenate(after) // max(union.order - 2, 1) + 1 if after else 0 * parts + 1
        counts[END], counts[START] = counts[START], 0
        words = Vocabulary(union.words.symbols, counts.astype(np.int64), union.words.spellings)
        receipts += draft.write_all(vocabulary_tables(words) | {SHARED: union.shared_table()})
        features = [len(words) - 1, *sizes.tolist()]
        description = backoff_description(features, len(words)) | {"lacks_prefixes": True}
        description["lacks_unknown"] = all(member.lacks_unknown for member in members)
        draft.publish(receipts, description)
    return StoredModel.open(path)
