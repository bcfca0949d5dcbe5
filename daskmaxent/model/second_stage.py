"""A second stage over a first, q: p(w | h) = q(w | h) * factor(w) / Z, where the factor is 1 for
all but the words of a shortlist."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.compiled import KernelUse, kernel
from daskmaxent.expansion.terms import Candidates
from daskmaxent.kinds.kind import RescalingTemplate
from daskmaxent.model.tables import Events, chosen_rows
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.tokens import Tokens


class FirstStage(Protocol):
    def probabilities(self, events: Events, listed: Candidates) -> Floats: ...

    def match_lengths(self, rows: Columns, outcomes: Ints) -> Ints: ...

    def distribution(self, rows: Columns, given: int, belief: Floats) -> Floats: ...


class Reading(NamedTuple):
    """Some tokens, with all that both stages need to score them."""

    tokens: Tokens
    rows: Columns
    given: Ints
    belief: Floats
    """It is updated, by the first stage alone."""
    memory: Hashable
    """The second stage's, before them."""


def shares_of(counts: Longs) -> Floats:
    """Of the training text. A word never seen is like one seen once."""
    return np.maximum(counts, 1) / max(counts.sum(), 1)  # type: ignore[no-any-return]


def first_stage(
    first: FirstStage, kind: RescalingTemplate, shares: Floats, reading: Reading
) -> Iterator[tuple[slice, Floats, Candidates]]:
    """For a few tokens at a time: their probabilities, and their shortlist."""
    tokens, rows, given, belief, memory = reading
    for some, listed in kind.candidates(tokens, memory, shares):
        events = tokens.outcomes[some], tokens.starts_document[some], given[some]
        found = first.probabilities(Events(chosen_rows(rows, some), *events, belief), listed)
        yield some, found, listed


@kernel(KernelUse(0), reorder_sums=True)
def _rescale(listed: Candidates, outcomes: Ints, probabilities: Floats) -> float:
    """Returns the last Z."""
    partition, factors = 1.0, listed.factor
    for token in range(len(outcomes)):
        before = after = own = 0.0
        for slot in range(np.uint64(listed.starts[token]), np.uint64(listed.starts[token + 1])):
            before += listed.probability[slot]
            after += listed.probability[slot] * factors[slot]
            own += factors[slot] if listed.word[slot] == outcomes[token] else 0.0
        partition = max(1.0 - before, 0.0) + after  # Quantised scores can sum to more than 1.
        probabilities[token] *= (own if own else 1.0) / partition
    return partition


class SecondStage:
    def __init__(
        self, first: FirstStage, kind: RescalingTemplate, weights: Floats, counts: Longs
    ) -> None:
        self._first, self._kind = first, kind
        self._find_factors, self._shares = kind.factor_function(weights), shares_of(counts)

    def probabilities(self, reading: Reading) -> Floats:
        probabilities = np.empty(len(outcomes := reading.tokens.outcomes))
        for some, found, listed in first_stage(self._first, self._kind, self._shares, reading):
            self._find_factors(listed)
            _rescale(listed, outcomes[some], found)
            probabilities[some] = found
        return probabilities

    def distribution(self, reading: Reading) -> Floats:
        """Of what may stand in the one token's place."""
        found = self._first.distribution(reading.rows, reading.given[0], reading.belief)
        [(_, _, listed)] = first_stage(self._first, self._kind, self._shares, reading)
        self._find_factors(listed)
        found[listed.word] *= listed.factor
        return found / _rescale(listed, reading.tokens.outcomes, np.ones(1))
