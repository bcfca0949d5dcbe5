"""A factor in memory, in the engines' form: from rows of histories to probabilities."""

import threading
from collections.abc import Sequence

import numpy as np

from daskmaxent.arrays import Flags, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.expansion import ngram_sums
from daskmaxent.expansion.suffix_tree import NgramTree, starts_of
from daskmaxent.expansion.terms import Conditioned, PerToken, history_names
from daskmaxent.expansion.window import Window
from daskmaxent.kinds.factor import Factor, Features
from daskmaxent.model import scoring_kernels as kernels
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import UNKNOWN

_CACHED_SUMS = 1 << 22
_LONG_RUN = 64
_NO_INTS = np.empty(0, np.int32)
_NO_ROWS = np.empty((0, 0))
_NO_WINDOW: Columns = {"position": np.empty(0, np.int64), "earlier": _NO_INTS, "stream": _NO_INTS}


def _index(owner: Ints, word: Ints, first: int) -> kernels.Index:
    index = kernels.Index(np.full(2 * (len(word) - first) + 1, -1, np.int32), owner, word)
    kernels.fill_index(index, first)
    return index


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


def _stacked(rows: Columns, names: list[str], size: int) -> IntRows:
    return np.array([rows[name] for name in names], np.int32).reshape(len(names), size)


class FactorTables:
    def __init__(self, factor: Factor, tree: NgramTree, weights: Floats) -> None:
        """The n-grams are the tree's, which may be only some of the factor's. It uses up their
        `weights`."""
        nested, size = factor.shared.nested, len(factor.alphabets.outcome)
        self.tree = tree
        strength, partition = np.exp(weights, out=weights), np.empty(len(tree.context_parent))
        ngram_sums.partition_functions(tree, strength, partition)
        self.ngrams = kernels.NgramTables(
            _index(tree.context_parent, tree.context_word, 1),
            _index(tree.feature_context, tree.feature_word, size),
            tree.feature_starts(),
            tree.feature_parent,
            strength,
            partition,
        )
        self._hidden = [factor.hidden] if factor.hidden else []
        self.prior: Floats = factor.hidden.terms.prior if factor.hidden else np.ones(1)
        conditioned = (part for part in factor.used if isinstance(part.terms, Conditioned))
        self._observed = [part for part in conditioned if part is not factor.hidden]
        firsts = np.cumsum([0, *(len(part.terms.values) for part in self._observed)])
        slots = min(max(_CACHED_SUMS // len(self.prior), 64), 1 << 18)
        self._conditions = kernels.Conditions(
            _by_word(self._hidden, [0], size),
            _by_word(self._observed, firsts.tolist(), size),
            firsts,
            self.prior,
            np.full(slots, -1, np.int64),
            np.empty((slots, len(self.prior))),
        )
        per_token = (part.weights for part in factor.used if isinstance(part.terms, PerToken))
        self._window_table = factor.shared.per_token.table
        self._window_factor = np.exp(next(per_token, np.empty(0)))
        self._window, self._calls = Window.fresh(self._window_table), 0
        self._history_names = history_names(nested.order)
        self._value_names = [part.terms.column for part in self._observed]
        self._is_only_nested = len(factor.used) == 1
        self._lock = threading.Lock()  # For the cache and the window.

    def probabilities(
        self, rows: Columns, outcomes: Ints, starts_document: Flags, given: Ints, belief: Floats
    ) -> Floats:
        """`given` holds each token's hidden value, or -1 where `belief` is used and updated."""
        if self._is_only_nested and len(outcomes) >= _LONG_RUN:
            return self._nested_probabilities(rows, outcomes)
        return self._score(rows, outcomes, starts_document, given, belief)[0]

    def unmixed(self, rows: Columns, outcomes: Ints) -> tuple[Floats, FloatRows]:
        """For tokens in any order: the mass without the hidden value's factor, and Z for each
        hidden value."""
        size = len(outcomes)
        unread = np.zeros(size, np.bool_), np.zeros(size, np.int32), self.prior
        normalisers = np.empty((size, len(self.prior)))
        return self._score(rows, outcomes, *unread, normalisers)[0], normalisers

    def mixed(
        self,
        normalisers: FloatRows,
        outcomes: Ints,
        starts_document: Flags,
        given: Ints,
        belief: Floats,
    ) -> Floats:
        """What turns the unmixed masses of consecutive tokens into probabilities."""
        sums, shares = (np.empty_like(belief), np.empty_like(belief)), np.empty(len(outcomes))
        mixture = kernels.Mixture(belief, *sums, _NO_INTS, _NO_INTS)
        kernels.mix_tokens(
            self._conditions, outcomes, starts_document, given, normalisers, mixture, shares
        )
        return shares

    def distribution(self, rows: Columns, given: int, belief: Floats) -> Floats:
        """The probability of every outcome after the one row."""
        token = np.full(1, UNKNOWN, np.int32), np.zeros(1, np.bool_), np.full(1, given, np.int32)
        _, mixture = self._score(rows, *token, belief.copy())
        ngrams, size = self.ngrams, self.tree.feature_levels[1]
        mass = ngrams.strength[:size].copy()
        for context in mixture.path[mixture.path > 0]:
            features = slice(ngrams.feature_starts[context], ngrams.feature_starts[context + 1])
            mass[ngrams.features.word[features]] = ngrams.strength[features]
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

    def _nested_probabilities(self, rows: Columns, outcomes: Ints) -> Floats:
        """An order at a time: the tokens' lookups are then independent, so cache misses overlap."""
        context, feature = np.zeros_like(outcomes), outcomes.copy()
        longer, found = context.copy(), np.empty_like(outcomes)
        for name in self._history_names:
            kernels.find_all(self.ngrams.contexts, longer, rows[name], longer)
            kernels.find_all(self.ngrams.features, longer, outcomes, found)
            # Longer contexts and features have higher numbers, and a miss is -1.
            np.maximum(context, longer, out=context)
            np.maximum(feature, found, out=feature)
        return self.ngrams.strength.take(feature) / self.ngrams.partition.take(context)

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
        histories = _stacked(rows, self._history_names, size)
        values = _stacked(rows, self._value_names, size)
        events = outcomes, histories, values, starts_document, given
        path, causes = np.zeros(len(histories) + 1, np.int32), np.empty(len(values), np.int32)
        sums = np.empty_like(belief), np.empty_like(belief)
        mixture, probabilities = kernels.Mixture(belief, *sums, path, causes), np.empty(size)
        with self._lock:
            batch = kernels.Batch._make([*events, *window, self._calls])
            self._calls += size
            tables = self.ngrams, self._conditions, self._window_table, self._window_factor
            kernels.score_tokens(*tables, self._window, batch, mixture, probabilities, normalisers)
        return probabilities, mixture
