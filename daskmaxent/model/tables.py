"""A factor that has more than n-grams: from rows of histories to probabilities."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from daskmaxent.arrays import Flags, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.expansion.suffix_tree import starts_of
from daskmaxent.expansion.terms import Conditioned, PerToken, history_names
from daskmaxent.expansion.window import Window
from daskmaxent.kinds.factor import Factor, Features
from daskmaxent.model import scoring_kernels as kernels
from daskmaxent.model.trie.lookup import strengths
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import UNKNOWN

_CACHED_SUMS = 1 << 22
_NO_INTS = np.empty(0, np.int32)
_NO_ROWS = np.empty((0, 0))
_NO_WINDOW: Columns = {"position": np.empty(0, np.int64), "earlier": _NO_INTS, "stream": _NO_INTS}


def chosen_rows(rows: Columns, chosen: Longs | slice) -> Columns:
    """Of some tokens. The stream that their windows look at stays whole."""
    return {name: each if name == "stream" else each[chosen] for name, each in rows.items()}


def _by_word(parts: Sequence[Features], firsts: Sequence[int], outcomes: int) -> kernels.ByWord:
    """Several kinds' features, whose causes are numbered on from `firsts`."""
    shifted = (part.terms.pairs.cause + first for part, first in zip(parts, firsts, strict=False))
    causes = np.concatenate([_NO_INTS, *shifted])
    words = np.concatenate([_NO_INTS, *(part.terms.pairs.word for part in parts)])
    excess = np.expm1(np.concatenate([[], *(part.weights for part in parts)]))
    order = np.argsort(words, kind="stable")
    return kernels.ByWord(starts_of(words, outcomes), causes[order], excess[order])


def stacked(rows: Columns, names: list[str], size: int) -> IntRows:
    return np.array([rows[name] for name in names], np.int32).reshape(len(names), size)


@dataclass
class _Workspace:
    """What one thread changes as it scores."""

    ngrams: kernels.Ngrams
    conditions: kernels.Conditions
    window: Window
    calls: int = 0


class FactorTables:
    def __init__(self, factor: Factor, cells: Longs) -> None:
        """The n-grams are those of the trie in `cells`, which may be only some of the factor's."""
        order, size = factor.shared.nested.order, len(factor.alphabets.outcome)
        self._cells, self._unigrams = cells, 10 ** strengths(cells, _NO_INTS, size)[0]
        self._hidden = [factor.hidden] if factor.hidden else []
        self.prior: Floats = factor.hidden.terms.prior if factor.hidden else np.ones(1)
        conditioned = (part for part in factor.used if isinstance(part.terms, Conditioned))
        self._observed = [part for part in conditioned if part is not factor.hidden]
        firsts = np.cumsum([0, *(len(part.terms.values) for part in self._observed)])
        by_word = _by_word(self._hidden, [0], size), _by_word(self._observed, firsts.tolist(), size)
        has_any = np.diff(by_word[0].starts + by_word[1].starts) > 0
        no_cache = np.empty(0, np.int64), _NO_ROWS
        self._conditions = kernels.Conditions(*by_word, firsts, has_any, self.prior, *no_cache)
        per_token = (part.weights for part in factor.used if isinstance(part.terms, PerToken))
        self._window_table = factor.shared.per_token.table
        self._window_factor = np.exp(next(per_token, np.empty(0)))
        self._history_names = history_names(order)
        self._value_names = [part.terms.column for part in self._observed]
        self._idle: list[_Workspace] = []

    def probabilities(
        self, rows: Columns, outcomes: Ints, starts_document: Flags, given: Ints, belief: Floats
    ) -> Floats:
        """`given` holds each token's hidden value, or -1 where `belief` is used and updated."""
        return self._score(rows, outcomes, starts_document, given, belief)[0]

    def unmixed(self, rows: Columns, outcomes: Ints) -> tuple[Floats, FloatRows]:
        """For tokens in any order: the mass without the hidden value's factor, and Z for each
        hidden value."""
        size = len(outcomes)
        unread = np.zeros(size, np.bool_), np.zeros(size, np.int32), self.prior
        normalisers = np.empty((size, len(self.prior)))
        return self._score(rows, outcomes, *unread, normalisers)[0], normalisers

    def mixed(
        self, normalisers: FloatRows, outcomes: Ints, starts_document: Flags, belief: Floats
    ) -> Floats:
        """What turns the unmixed masses of consecutive tokens into probabilities."""
        sums, shares = (np.empty_like(belief), np.empty_like(belief)), np.empty(len(outcomes))
        mixture = kernels.Mixture(belief, *sums, _NO_INTS)
        kernels.mix_tokens(
            self._conditions, outcomes, starts_document, normalisers, mixture, shares
        )
        return shares

    def distribution(self, rows: Columns, given: int, belief: Floats) -> Floats:
        """The probability of every outcome after the one row."""
        token = np.full(1, UNKNOWN, np.int32), np.zeros(1, np.bool_), np.full(1, given, np.int32)
        _, mixture = self._score(rows, *token, belief.copy())
        size, history = len(self._unigrams), stacked(rows, self._history_names, 1).ravel()
        mass = 10 ** strengths(self._cells, history, size)[0]
        for _, terms, weights in self._observed:
            firing = terms.pairs.cause == rows[terms.column][0]
            mass[terms.pairs.word[firing]] *= np.exp(weights[firing])
        if len(self._window_factor):
            window, end = Window.fresh(self._window_table), rows["position"][0]
            recent = rows["stream"][end - rows["earlier"][0] : end]
            found = kernels.list_raised(self._window_table, self._window_factor, recent, window)
            mass[window.raised[:found]] *= window.boost[:found]
        share = (belief if given < 0 else np.arange(len(belief)) == given) / mixture.partition
        excess = (
            np.bincount(terms.pairs.word, share[terms.pairs.cause] * np.expm1(weights), size)
            for _, terms, weights in self._hidden
        )
        return mass * sum(excess, share.sum())

    def _workspace(self) -> _Workspace:
        """An idle one has a warm cache. Threads take and return them without waiting."""
        with suppress(IndexError):
            return self._idle.pop()
        lengths, topics = len(self._history_names) + 1, len(self.prior)
        path = kernels.Path(
            np.zeros(lengths, np.int64), np.zeros(lengths, np.int64), np.zeros(lengths)
        )
        slots = min(max(_CACHED_SUMS // topics, 64), 1 << 18)
        keys, cache = np.full(slots, -1, np.int64), np.empty((slots, topics))
        ngrams = kernels.Ngrams(self._cells, self._unigrams, path)
        conditions = self._conditions._replace(cache_keys=keys, cache=cache)
        return _Workspace(ngrams, conditions, Window.fresh(self._window_table))

    def _score(
        self,
        rows: Columns,
        outcomes: Ints,
        starts_document: Flags,
        given: Ints,
        belief: Floats,
        normalisers: FloatRows = _NO_ROWS,
    ) -> tuple[Floats, kernels.Mixture]:
        size, window = len(outcomes), [rows.get(name, none) for name, none in _NO_WINDOW.items()]
        histories = stacked(rows, self._history_names, size)
        values = stacked(rows, self._value_names, size)
        events = outcomes, histories, values, starts_document, given
        sums, causes = (np.empty_like(belief), np.empty_like(belief)), np.empty(len(values), "i4")
        mixture, probabilities = kernels.Mixture(belief, *sums, causes), np.empty(size)
        own = self._workspace()
        batch = kernels.Batch._make([*events, *window, own.calls])
        tables = own.ngrams, own.conditions, self._window_table, self._window_factor
        kernels.score_tokens(*tables, own.window, batch, mixture, probabilities, normalisers)
        own.calls += size
        self._idle.append(own)
        return probabilities, mixture
