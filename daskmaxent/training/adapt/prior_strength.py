"""How firmly adaptation holds the prior, and the search for that on held-out text."""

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
from daskmaxent.storage.folder import Folder, Json
from daskmaxent.training.fitting import Fitting
from daskmaxent.training.ngram.plan import ShardPlan
from daskmaxent.training.ngram.shard_tree import CountMix
from daskmaxent.util.array_types import FloatRows, Longs

_TRUSTS = (0.0, *(4.0**power for power in range(-4, 5)))
_LOOSENESSES = tuple(2.5**power for power in range(-8, 2))
_L1_POWER, _KNOWN_SHARE = 0.8, 0.8
_LEAST_GAIN = 5e-4
"""In nats a token."""
_WORST_LOSS = 100.0
"""Stands for sums that rounding has spoilt."""
_LEAST_WORDS, _LEAST_WORDS_A_SENTENCE = 500, 4
_MOST_REPEATED_WORDS = 50_000
"""A longer text of few distinct words is taken for a narrow domain, such as digits."""
_LEAST_PERPLEXITY = 10
HELD_OUT = CountMix(text=0, held=1)


class PriorStrength(NamedTuple):
    trust: float
    """What a token of the prior's training text counts for, beside one of the new text."""
    looseness: float
    """Multiplies every variance."""

    def penalties(self, defaults: Penalties, firings: dict[str, float]) -> Penalties:
        """`firings` are those of `unimagined_firings`. Each adds about 1 to 1 / sigma2."""
        chosen = {}
        for group, (l1, sigma2) in defaults.items():
            sigma2 *= self.looseness
            sigma2 /= 1 + sigma2 * self.trust * firings.get(group, 0)
            chosen[group] = Penalty(l1 * self.looseness**_L1_POWER, sigma2)
        return chosen

    def blend(self, holds_out: bool) -> CountMix:
        """The prior has paid the l1 of its n-grams, so a trusted one need not pay it again."""
        known = _KNOWN_SHARE * min(self.trust, 1) * self.looseness**_L1_POWER
        return CountMix(1, -float(holds_out), self.trust, known)


POOLED = PriorStrength(trust=1.0, looseness=1.0)
"""As if the new text were added to the prior's."""


def is_running_text(corpus: Json, word_counts: Longs, model_words: int) -> bool:
    """Whether it can stand for the text that the model will meet. A few lines cannot, nor can a
    list of words or phrases: judged on itself, it would make every context end a sentence. Nor can
    lines that are repeated to give them weight, since those that are held out are copies."""
    words, sentences = corpus["words"], corpus["sentences"]
    has_sentences = 0 < sentences <= words / _LEAST_WORDS_A_SENTENCE
    # Real text has several times the square root of its length in distinct words (Heaps' law).
    has_few_words = np.count_nonzero(word_counts) < min(2 * math.sqrt(words), model_words / 2)
    is_repeated = has_few_words and words < _MOST_REPEATED_WORDS
    return bool(words >= _LEAST_WORDS and has_sentences and not is_repeated)


def warn_if_repetitive(loss: float, word_counts: Longs, model_words: int) -> None:
    """Of running text that has this `loss` on its own held-out lines, as one template would."""
    if loss < math.log(_LEAST_PERPLEXITY) and np.count_nonzero(word_counts) < model_words / 2:
        warn(
            f"The text is very repetitive (perplexity {math.exp(loss):.1f}), so the adapted model "
            "may be much worse on other text. To add phrases to the prior, give --tune some text "
            "of its kind, or use --mix."
        )


def unimagined_firings(fitting: Fitting, evidence: float) -> dict[str, float]:
    """The prior's histories have empty windows, so they hold no per-token weight. For each such
    group that it has: about how often a weight fired in its text, `evidence` times the new one."""
    layout, factor = fitting.solver.layout, fitting.plan.feature_set
    counts = np.split(layout.gather(layout.counts), np.cumsum([*layout.groups.values()]))
    by_group = dict(zip(layout.groups, counts, strict=False))
    inherited = (p for p in factor.used if isinstance(p.terms, WindowTerms) and p.weights.any())
    groups = (
        group for kind, terms, _ in inherited for group in kind.groups(terms, factor.vocabulary)
    )
    return {group.name: evidence * float(by_group[group.name].mean()) for group in groups}


def search(least_gain: float) -> Generator[PriorStrength, float, PriorStrength]:
    """From the best of a few that lie far apart, firmest first, it walks each number in turn."""
    least_gain = max(least_gain, _LEAST_GAIN)
    seeds = [POOLED, PriorStrength(1 / 16, 1.0), PriorStrength(0.0, 2.5**-1)]
    best, losses = seeds[0], {}
    for seed in seeds:
        losses[seed] = yield seed
        best = seed if losses[seed] < losses[best] - least_gain else best
    for name, ladder in {"trust": _TRUSTS[::-1], "looseness": _LOOSENESSES}.items():
        start = ladder.index(getattr(best, name))
        for rungs in (ladder[:start][::-1], ladder[start + 1 :]):
            for trial in (best._replace(**{name: rung}) for rung in rungs):
                if trial not in losses:
                    losses[trial] = yield trial
                if not losses[trial] < losses[best] - least_gain:
                    break
                best = trial
            if getattr(best, name) != ladder[start]:
                break
    return best


def _own_loss(plan: ShardPlan, number: int, states: Folder, shared: SharedWeights) -> float:
    shard = replace(plan, blend=HELD_OUT).load(number)
    weights = shard.layout.feature_weights(states.read(shard_name(number))["weight"])
    log_partition = shard.expansion.expectations(shared, weights).log_z
    return log_partition - float((weights * shard.expansion.local_counts).sum())


def loss_on_stretches(fitting: Fitting, parts: FloatRows) -> float:
    """The logarithm of the perplexity of the held-out rows, with their conditions known."""
    solver, counts = fitting.solver, HELD_OUT.of(parts)
    weights = solver.layout.feature_weights(solver.weights)
    own = fitting.sweeps.each_tree(
        "Scoring", _own_loss, solver.shared_ngrams.shared_weights(weights), np.add
    )
    loss = float(own - (weights * counts).sum()) / counts[: solver.shared_ngrams.outcomes].sum()
    return loss if loss < _WORST_LOSS else _WORST_LOSS
