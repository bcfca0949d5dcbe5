"""The cache: it raises or lowers the words that occurred lately in the document.

Over a base model q, where the *candidates* are the distinct words among the last tokens:

    p(w | h) = q(w | h) · factor(w) / Z
    Z        = 1 + Σ q(v | h) · (factor(v) - 1), over the candidates v

The factor is 1 for any other word. For a candidate it is exp(the sum of its cache features'
weights), and `features/cache.py` defines those features. With topics, q is the mixture over
them, and the topic posterior does not depend on the cache.
"""

from typing import Any

import numpy as np

from daskmaxent.features.template import RescalingTemplate, word_shares
from daskmaxent.lm.base_model import ANY_TOKEN, BaseModel
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.jit import KernelUse, kernel


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _rescale(candidates: Candidates, words: Ints, probabilities: Floats) -> float:
    """Turn each token's q into p, in place. Return the last token's Z."""
    z = 1.0
    factors = candidates.factor
    for token in range(len(words)):
        first = np.uint64(candidates.starts[token])
        end = np.uint64(candidates.starts[token + 1])
        # Z = (1 - Σ q(v)) + Σ q(v) · factor(v)
        mass_before = mass_after = token_factor = 0.0
        for slot in range(first, end):
            mass_before += candidates.probability[slot]
            mass_after += candidates.probability[slot] * factors[slot]
            token_factor += factors[slot] if candidates.word[slot] == words[token] else 0.0
        z = max(1.0 - mass_before, 0.0) + mass_after  # Quantised scores can sum to more than 1.
        probabilities[token] *= (token_factor if token_factor else 1.0) / z
    return z


class CacheModel(CompiledModel):
    """A state is (model id, the base model's state, the bytes of the last tokens' ids)."""

    def __init__(self, base: BaseModel, template: RescalingTemplate) -> None:
        super().__init__(base.source, base.stored.used_templates)
        weights = self.stored.folder.read(template.name)["weight"]
        self._check_tables(len(weights) == template.group.size)
        self.block_bytes = base.block_bytes
        self._base = base
        self._template = template
        self._fill_factors = template.factor_function(weights)
        self._shares = word_shares(self.stored.vocabulary.counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return CacheModel, (self._base, self._template)

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        window = self._template.initial_state(bos)
        return State((self.model_id, self._base.start(topic, bos), window))

    def log10_scores(self, tokens: Tokens, state: State) -> tuple[Floats, State]:
        _, base_state, window = state
        events = self._base.read(tokens, base_state)
        probabilities = np.empty(len(tokens.words))
        for span, candidates in self._template.candidates(tokens, window, self._shares):
            probabilities[span] = self._base.probabilities(events.part(span), candidates)
            self._fill_factors(candidates)
            _rescale(candidates, tokens.words[span], probabilities[span])
        _, window = self._template.read(tokens, window)
        after = State((self.model_id, self._base.state_after(events, base_state), window))
        return np.log10(probabilities), after

    def distribution(self, state: State) -> Floats:
        _, base_state, window = state
        [(_, candidates)] = self._template.candidates(ANY_TOKEN, window, self._shares)
        # Scoring any token fills in the candidates' q, from which Z follows.
        self._base.probabilities(self._base.read(ANY_TOKEN, base_state), candidates)
        self._fill_factors(candidates)
        z = _rescale(candidates, ANY_TOKEN.words, np.ones(1))
        probabilities = self._base.distribution(base_state)
        probabilities[candidates.word] *= candidates.factor
        return probabilities / z

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        return self._base.match_lengths(tokens, state[1])
