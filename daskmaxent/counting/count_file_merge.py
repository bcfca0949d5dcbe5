"""The third stage, for count files. In: a shard's rows, as `listed` makes them. Out: its events,
and its *leftovers*: what each history's count has beyond its listed continuations.

A negative sum belongs to an n-gram that is rarer than its longer forms. If the files list it, they
contradict themselves. If they lack it, it is *implied*: its rows are sent like those of any line,
and the stage is run again.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.counting.count_file_rows import Listed
from daskmaxent.counting.merge import Merged, Merging, added_up, summed_rows, write_shard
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
    """Oldest first."""
    amount: float

    @classmethod
    def first_in(cls, rows: Columns) -> "Shortfall | None":
        if not len(rows["count"]):
            return None
        newest_first = (int(column[0]) for column in _ngram_columns(rows))
        words = [word for word in newest_first if word != ABSENT]
        return cls(words[::-1], -float(rows["count"][0]))

    def _spelled(self, vocabulary: pa.Array) -> str:
        return " ".join(take_strings(vocabulary, np.array(self.words)).to_pylist())

    def error(self, vocabulary: pa.Array) -> InputError:
        amount = f"{self.amount:.4g}" if self.amount % 1 else f"{self.amount:,.0f}"
        return InputError(
            f"The counts are inconsistent: that of {self._spelled(vocabulary)!r} is {amount} less "
            "than the sum of the longer n-grams that end in it. Check that the files are all "
            "there, each once and from one text."
        )

    def warning(self, vocabulary: pa.Array) -> str:
        return (
            "The counts lack n-grams that longer ones end in, such as "
            f"{self._spelled(vocabulary)!r}. Each gets the sum of its longer forms, which may be "
            "too low. Check that the files are all there."
        )


class Reconciling(NamedTuple):
    """What is the same for every shard."""

    listed: Listed
    routing: Routing
    of_files: list[ShuffleFile]
    """The spills that have the files' own lines."""
    path: str
    """Begins the name of each spill of implied rows."""


class Reconciled(NamedTuple):
    merged: Merged
    """Of no use while any n-gram is implied."""
    implied: list[ShuffleFile]
    missing: Shortfall | None
    """An implied n-gram to warn of."""
    contradicted: Shortfall | None
    unigram_events: float
    """The tokens of which no history is known."""
    claimed_events: float
    """How many of those the leftovers take. In the counts of whole sentences, that is all."""

    def joined(self, later: "Reconciled") -> "Reconciled":
        return Reconciled(
            self.merged.joined(later.merged),
            self.implied + later.implied,
            self.missing or later.missing,
            self.contradicted or later.contradicted,
            self.unigram_events + later.unigram_events,
            self.claimed_events + later.claimed_events,
        )

    def leftover_share(self, rounding: float) -> float:
        """The share of each leftover that the unigram events cover. `rounding` of those may be
        only errors. It is below 1 for counts without `</s>`, where each sentence's end is left
        over too."""
        events = max(self.unigram_events - rounding, 0.0)
        return min(events / self.claimed_events, 1.0) if self.claimed_events > 0 else 0.0


def reconcile_shard(merging: Merging, number: int, job: Reconciling) -> Reconciled:
    rows = summed_rows(merging, number)
    is_leftover = rows["word"] == START  # Which is never predicted.
    is_positive = rows["count"] > 0
    leftovers = take_rows(rows, is_leftover)
    short = take_rows(rows, ~is_leftover & ~is_positive)  # Sums of 0 are gone already.
    kept = np.flatnonzero(~is_leftover & is_positive)
    events = {name: rows.pop(name).take(kept) for name in list(rows)}
    del kept

    unigram_events = _total_without_history(events)
    merged = write_shard(merging, number, events)
    del events
    leftovers = _net(leftovers)
    if len(leftovers["count"]):
        merged.receipts.append(merging.draft.write(leftovers_name(number), leftovers))

    is_listed = _are_listed(short, (spill.piece(number).read() for spill in job.of_files))
    missing = take_rows(short, ~is_listed)
    is_end = (missing["word"] == END) & (_lengths(missing) == 1)  # MITLM never lists it.
    return Reconciled(
        merged,
        _send_implied(missing, job, number),
        Shortfall.first_in(take_rows(missing, ~is_end)),
        Shortfall.first_in(take_rows(short, is_listed)),
        unigram_events,
        -_total_without_history(leftovers),
    )


def _ngram_columns(rows: Columns) -> list[Ints]:
    """From the predicted word back."""
    order = len(rows) - 1  # The other column is the count.
    return [rows[name] for name in ("word", *history_columns(order))]


def _lengths(rows: Columns) -> Ints:
    lengths = np.zeros(len(rows["count"]), np.int32)
    for words in _ngram_columns(rows):
        lengths += words != ABSENT
    return lengths


def _total_without_history(rows: Columns) -> float:
    return float(rows["count"][_lengths(rows) == 1].sum())


def _net(leftovers: Columns) -> Columns:
    """What each history gains or loses. The events of a leftover are counted already, after
    shorter histories, so what its history gains, that history without its oldest word loses:
    a leftover of 5 for `a b` gives `a b` 5 and `b` -5.

    A leftover is negative if the files count a history less often than its continuations. The
    shorter history then has that many more tokens too, which the empty one loses.
    """
    gains = leftovers | {"count": np.maximum(leftovers["count"], 0)}
    of_shorter = leftovers | {"count": -leftovers["count"]}
    lengths = _lengths(leftovers)
    for back, name in enumerate(history_columns(len(leftovers) - 1), 1):
        of_shorter[name] = np.where(lengths == back + 1, np.int32(ABSENT), leftovers[name])
    of_empty = {name: np.full_like(column[:1], ABSENT) for name, column in leftovers.items()}
    of_empty["word"][:] = START
    of_empty["count"][:] = np.minimum(leftovers["count"], 0).sum()
    return added_up(concatenate([gains, of_shorter, of_empty]), by_token=False)


def _are_listed(ngrams: Columns, pieces: Iterable[Columns]) -> Bools:
    """Which of them a line of the files gives. Only lines give positive rows."""
    is_listed = np.zeros(len(ngrams["count"]), np.bool_)
    if not len(is_listed):
        return is_listed
    keys = _comparable(ngrams)
    for rows in pieces:
        lines = take_rows(rows, (rows["count"] > 0) & np.isin(rows["word"], ngrams["word"]))
        is_listed |= np.isin(keys, _comparable(lines))
    return is_listed


def _comparable(rows: Columns) -> np.ndarray:
    """Each n-gram's ids as one value."""
    ids = np.stack(_ngram_columns(rows), axis=1)
    return ids.view(f"V{ids.itemsize * ids.shape[1]}").ravel()


def _send_implied(missing: Columns, job: Reconciling, number: int) -> list[ShuffleFile]:
    lengths = _lengths(missing)
    tables: list[Columns] = []
    for length in np.unique(lengths):
        lines = take_rows(missing, lengths == length)
        counts = -lines["count"] * (1 + job.listed.rounding)
        tables += job.listed.rows_of(_ngram_columns(lines)[:length], counts)
    if not tables:
        return []
    return [ShuffleFile.write(f"{job.path}-{number}", job.routing.partition(concatenate(tables)))]
