"""How firmly adaptation holds the prior: two numbers, and the search for them on held-out text."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.errors import warn
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.terms import WindowTerms
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.storage.folder import Folder
from daskmaxent.training.ngram.fitter import NgramFitter
from daskmaxent.training.ngram.plan import ShardPlan, TrainingPlan
from daskmaxent.training.ngram.shard_tree import CountMix
from daskmaxent.util.array_types import FloatRows

_GRID = {
    "trust": (*(4.0**power for power in range(4, -5, -1)), 0.0),
    "looseness": tuple(2.5**power for power in range(-8, 2)),
}
"""The values that the search may try, firmest first."""
_L1_POWER = 0.8
_L1_REFUND_SHARE = 0.8
_MIN_GAIN_PER_TOKEN = 5e-4
_WORST_LOSS = 100.0
"""This stands for a loss that rounding has spoilt."""
_MIN_WORDS = 500
_MIN_WORDS_PER_SENTENCE = 4
_MAX_REPEATED_WORDS = 50_000
"""A longer text of few distinct words is taken for a narrow domain, such as digits."""
_MIN_PERPLEXITY = 10
_HELD_OUT_ONLY = CountMix(text=0, held_out=1)


class PriorStrength(NamedTuple):
    """The fields' names are keys of the manifest."""

    trust: float
    """What a token of the prior's training text counts for, beside one of the new text."""
    looseness: float
    """The multiplier of every variance."""

    def penalties(self, defaults: Penalties, firings: dict[str, float]) -> Penalties:
        """Each of the `window_firings`, times the trust, adds 1 to its group's 1 / sigma2."""
        penalties = {}
        for group, (l1, sigma2) in defaults.items():
            sigma2 *= self.looseness
            sigma2 /= 1 + sigma2 * self.trust * firings.get(group, 0)
            penalties[group] = Penalty(l1 * self.looseness**_L1_POWER, sigma2)
        return penalties

    def count_mix(self, holds_out: bool) -> CountMix:
        """An n-gram that the prior raises has paid its l1 once, so a trusted one gets most back."""
        l1_refund = _L1_REFUND_SHARE * min(self.trust, 1) * self.looseness**_L1_POWER
        return CountMix(held_out=-1 if holds_out else 0, pseudo=self.trust, l1_refund=l1_refund)

    def describe(self) -> str:
        return f"trust {self.trust:.3g}, looseness {self.looseness:.3g}"


POOLED = PriorStrength(trust=1.0, looseness=1.0)
"""This is as if the new text were added to the prior's."""


def search(min_gain: float) -> Generator[PriorStrength, float, PriorStrength]:
    """Try a few strengths that lie far apart, and from the best move each number along its grid.
    Firmer strengths are tried first, so they win a tie."""
    min_gain = max(min_gain, _MIN_GAIN_PER_TOKEN)
    losses = {}
    best = POOLED
    for trial in (POOLED, PriorStrength(1 / 16, 1.0), PriorStrength(0.0, 2.5**-1)):
        losses[trial] = yield trial
        if losses[trial] < losses[best] - min_gain:
            best = trial
    for name, grid in _GRID.items():
        start = grid.index(getattr(best, name))
        firmer = grid[:start][::-1]
        looser = grid[start + 1 :]
        for values in (firmer, looser):
            for value in values:
                trial = best._replace(**{name: value})
                if trial not in losses:
                    losses[trial] = yield trial
                if not losses[trial] < losses[best] - min_gain:
                    break
                best = trial
            if getattr(best, name) != grid[start]:
                break
    return best


def window_firings(fitter: NgramFitter, prior_ratio: float) -> dict[str, float]:
    """Guess how often a weight fired in the prior's text, for each group of its window terms.

    The prior's guessed histories have empty windows, so no pseudo-count holds these weights. The
    guess is from the new text, than which the prior's was `prior_ratio` times as long.
    """
    layout = fitter.solver.layout
    feature_set = fitter.plan.feature_set
    counts = np.split(layout.gather(layout.counts), np.cumsum([*layout.groups.values()]))
    group_counts = dict(zip(layout.groups, counts, strict=False))
    firings = {}
    for template, terms, prior_weights in feature_set.used:
        if isinstance(terms, WindowTerms) and prior_weights.any():
            for group in template.groups(terms, feature_set.vocabulary):
                firings[group.name] = prior_ratio * float(group_counts[group.name].mean())
    return firings


def held_out_loss(fitter: NgramFitter, shared_parts: FloatRows) -> float:
    """Return the log perplexity of the corpus's held-out rows, with their conditions known."""
    # loss = (Σ ln Z - Σ weight · count) / tokens
    shared = fitter.solver.shared_ngrams
    counts = _HELD_OUT_ONLY.apply(shared_parts)
    weights = fitter.shared_feature_weights()
    request = shared.shared_weights(weights)
    local_loss = fitter.sweeps.reduce_from_plan("Scoring", _local_loss, request, np.add)
    loss = float(local_loss - (weights * counts).sum()) / counts[: shared.outcomes].sum()
    return loss if loss < _WORST_LOSS else _WORST_LOSS


def _local_loss(plan: ShardPlan, number: int, states: Folder, shared: SharedWeights) -> float:
    shard = replace(plan, count_mix=_HELD_OUT_ONLY).load(number)
    weights = shard.layout.feature_weights(states.read(shard_name(number))["weight"])
    log_z = shard.expansion.expectations(shared, weights).log_z
    return log_z - float((weights * shard.expansion.local_counts).sum())


class TextStatistics(NamedTuple):
    """What tells whether the new text can judge a prior strength."""

    words: int
    sentences: int
    distinct_words: int
    model_words: int
    """The size of the vocabulary, with the prior's words."""

    @classmethod
    def of(cls, plan: TrainingPlan) -> "TextStatistics":
        corpus = plan.prepared.description["corpus"]
        distinct_words = int(np.count_nonzero(plan.prepared.read("vocabulary")["count"]))
        model_words = len(plan.feature_set.vocabulary)
        return cls(corpus["words"], corpus["sentences"], distinct_words, model_words)


def is_running_text(text: TextStatistics) -> bool:
    """Return whether it can stand for the text that the model will meet.

    A few lines cannot. Nor can a list of words or phrases: judged on itself, it would make every
    context end a sentence. Nor can lines that are repeated to give them weight, since those that
    are held out are copies.
    """
    has_sentences = 0 < text.sentences <= text.words / _MIN_WORDS_PER_SENTENCE
    # Real text has several times the square root of its length in distinct words (Heaps' law).
    has_few_words = text.distinct_words < min(2 * math.sqrt(text.words), text.model_words / 2)
    is_repeated = has_few_words and text.words < _MAX_REPEATED_WORDS
    return text.words >= _MIN_WORDS and has_sentences and not is_repeated


def warn_if_repetitive(text: TextStatistics, loss: float) -> None:
    """Phrases that all follow one pattern have a very low `loss` on their own held-out lines."""
    if loss < math.log(_MIN_PERPLEXITY) and text.distinct_words < text.model_words / 2:
        warn(
            f"The text is very repetitive (perplexity {math.exp(loss):.1f}), so the adapted model "
            "may be much worse on other text. To add phrases to the prior, give --tune some text "
            "of its kind, or use --mix."
        )
