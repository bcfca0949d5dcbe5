"""The last stage of counting, for count files: adding up the rows of `count_files/rows.py`.

A shard's sums are its events and its leftovers. A negative sum belongs to an n-gram that is rarer
than its longer forms. If the files list it, they contradict themselves. If they lack it, it is
*implied*: its rows are shuffled like those of any line, and the stage is run again.

Under a cutoff and a limited vocabulary, `<unk>` gets only its unigram.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting import merge
from daskmaxent.counting.count_files.rows import CountFiles
from daskmaxent.counting.merge import MergedShards, ShardMergeSpec
from daskmaxent.counting.prepared_corpus import leftovers_name
from daskmaxent.errors import InputError
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT, END, START
from daskmaxent.util.array_types import Bools, Ints


class Shortfall(NamedTuple):
    """An n-gram that occurs less often than its longer forms do."""

    words: list[int]
    """The oldest comes first."""
    amount: float

    @classmethod
    def first_in(cls, rows: Columns) -> "Shortfall | None":
        if not len(rows["count"]):
            return None
        newest_first = (int(column[0]) for column in _ngram_columns(rows))
        words = [word for word in newest_first if word != ABSENT]
        return cls(words[::-1], -float(rows["count"][0]))

    def _as_text(self, symbols: pa.Array) -> str:
        return " ".join(take_strings(symbols, np.array(self.words)).to_pylist())

    def error(self, symbols: pa.Array) -> InputError:
        amount = f"{self.amount:.4g}" if self.amount % 1 else f"{self.amount:,.0f}"
        return InputError(
            f"The counts are inconsistent: that of {self._as_text(symbols)!r} is {amount} less "
            "than the sum of the longer n-grams that end in it. Check that the files are all "
            "there, each once and from one text."
        )

    def warning(self, symbols: pa.Array) -> str:
        return (
            "The counts lack n-grams that longer ones end in, such as "
            f"{self._as_text(symbols)!r}. Each gets the sum of its longer forms, which may be "
            "too low. Check that the files are all there."
        )


class ReconcileSpec(NamedTuple):
    """What is the same for every shard."""

    count_files: CountFiles
    routing: Routing
    file_spills: list[ShuffleFile]
    """The spills that have the files' own lines."""
    path: str
    """The name of each spill of implied rows begins with this."""


class ReconciledShards(NamedTuple):
    merged: MergedShards
    """It is of no use while any n-gram is implied."""
    implied_spills: list[ShuffleFile]
    missing: Shortfall | None
    """An implied n-gram to warn of."""
    contradicted: Shortfall | None
    unigram_events: float
    """The number of tokens of which no history is known."""
    claimed_events: float
    """How many of those the leftovers take. In the counts of whole sentences, that is all."""

    def joined(self, later: "ReconciledShards") -> "ReconciledShards":
        return ReconciledShards(
            self.merged.joined(later.merged),
            self.implied_spills + later.implied_spills,
            self.missing or later.missing,
            self.contradicted or later.contradicted,
            self.unigram_events + later.unigram_events,
            self.claimed_events + later.claimed_events,
        )

    def leftover_share(self, rounding_error: float) -> float:
        """Return the share of each leftover that the unigram events cover, less their possible
        error. It is below 1 for counts without `</s>`, where each sentence's end is left over too.
        """
        events = max(self.unigram_events - rounding_error, 0.0)
        return min(events / self.claimed_events, 1.0) if self.claimed_events > 0 else 0.0


def reconcile_shard(
    merge_spec: ShardMergeSpec, number: int, spec: ReconcileSpec
) -> ReconciledShards:
    rows = merge.count_rows(merge_spec, number)
    is_leftover = rows["word"] == START  # No event has this word.
    is_positive = rows["count"] > 0
    leftovers = take_rows(rows, is_leftover)
    negative = take_rows(rows, ~is_leftover & ~is_positive)  # Sums of 0 are gone already.
    events = merge.move_rows(rows, np.flatnonzero(~is_leftover & is_positive))

    unigram_events = _total_without_history(events)
    merged = merge.write_counted_rows(merge_spec, number, events)
    del events
    leftovers = _net_leftovers(leftovers)
    if len(leftovers["count"]):
        merged.file_infos.append(merge_spec.draft.write(leftovers_name(number), leftovers))

    is_listed = _are_listed(negative, (spill.piece(number).read() for spill in spec.file_spills))
    missing = take_rows(negative, ~is_listed)
    is_end = (missing["word"] == END) & (_lengths(missing) == 1)  # MITLM never lists it.
    return ReconciledShards(
        merged=merged,
        implied_spills=_spill_implied(missing, spec, number),
        missing=Shortfall.first_in(take_rows(missing, ~is_end)),
        contradicted=Shortfall.first_in(take_rows(negative, is_listed)),
        unigram_events=unigram_events,
        claimed_events=-_total_without_history(leftovers),
    )


def _ngram_columns(rows: Columns) -> list[Ints]:
    """Return the columns of words, from the predicted one back."""
    order = len(rows) - 1  # The other column is the count.
    return [rows[name] for name in ("word", *history_columns(order))]


def _lengths(rows: Columns) -> Ints:
    lengths = np.zeros(len(rows["count"]), np.int32)
    for words in _ngram_columns(rows):
        lengths += words != ABSENT
    return lengths


def _total_without_history(rows: Columns) -> float:
    return float(rows["count"][_lengths(rows) == 1].sum())


def _net_leftovers(leftovers: Columns) -> Columns:
    """Return what each history gains or loses.

    The events of a leftover are counted already, after shorter histories. So what its history
    gains, that history without its oldest word loses: a leftover of 5 for `a b` gives `a b` 5 and
    `b` -5.

    A leftover is negative if the files count a history less often than its continuations. The
    shorter history then has that many more tokens too, which the empty one loses.
    """
    gains = leftovers | {"count": np.maximum(leftovers["count"], 0)}
    shorter_losses = leftovers | {"count": -leftovers["count"]}
    lengths = _lengths(leftovers)
    for back, name in enumerate(history_columns(len(leftovers) - 1), 1):
        shorter_losses[name] = np.where(lengths == back + 1, np.int32(ABSENT), leftovers[name])
    empty_loss = {name: np.full_like(column[:1], ABSENT) for name, column in leftovers.items()}
    empty_loss["word"][:] = START
    empty_loss["count"][:] = np.minimum(leftovers["count"], 0).sum()
    return merge.add_up_rows(concatenate([gains, shorter_losses, empty_loss]), by_token=False)


def _are_listed(ngrams: Columns, pieces: Iterable[Columns]) -> Bools:
    """Mark those that a line of the files gives. Only lines give positive rows."""
    is_listed = np.zeros(len(ngrams["count"]), np.bool_)
    if not len(is_listed):
        return is_listed
    keys = _ngram_keys(ngrams)
    for rows in pieces:
        lines = take_rows(rows, (rows["count"] > 0) & np.isin(rows["word"], ngrams["word"]))
        is_listed |= np.isin(keys, _ngram_keys(lines))
    return is_listed


def _ngram_keys(rows: Columns) -> np.ndarray:
    """Return each n-gram's ids as one value."""
    ids = np.stack(_ngram_columns(rows), axis=1)
    return ids.view(f"V{ids.itemsize * ids.shape[1]}").ravel()


def _spill_implied(missing: Columns, spec: ReconcileSpec, number: int) -> list[ShuffleFile]:
    lengths = _lengths(missing)
    tables: list[Columns] = []
    for length in np.unique(lengths):
        lines = take_rows(missing, lengths == length)
        counts = -lines["count"] * (1 + spec.count_files.rounding)
        tables += spec.count_files.ngram_rows(_ngram_columns(lines)[:length], counts)
    if not tables:
        return []
    pieces = spec.routing.partition(concatenate(tables))
    return [ShuffleFile.write(f"{spec.path}-{number}", pieces)]
