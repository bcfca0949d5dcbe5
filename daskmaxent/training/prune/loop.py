"""The rounds of pruning, for every sort of model.

A round scores the features, chooses one threshold from the histogram of their scores, cuts those
below it, and fits the rest again from the weights that they have. Features with the same score stay
or go together, so a model may end a little below the size that was asked for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.optim.penalties import Penalties
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.fitter import Fitter
from daskmaxent.util.array_types import Ints, Longs

_MAX_SHRINKING_PER_ROUND = 4.0
"""A round divides the features that cost anything by this at most. On dev text, smaller steps
gained 0.3% at best."""


class ScoredFeatures(NamedTuple):
    size: int
    """The model's present size, as --max-ngrams counts it."""
    remaining: Longs
    """For each threshold, the size that would be left if the lower scores were cut."""
    shared_scores: Ints
    local_scores: Sequence[ShuffleFile]
    """A file for each shard. The coordinator never reads them."""


class Pruner(Protocol):
    unit: str
    """What messages call the features."""

    def score(self, folder: str) -> ScoredFeatures:
        """Score the features at their present weights. The folder lasts until they are cut."""

    def cut(self, scored: ScoredFeatures, threshold: int) -> None:
        """Remove the features that score below the threshold, and keep the others' weights."""


def check_max_ngrams(
    words: int,
    max_ngrams: int | None,
    fewer_words_advice: str = ", or fewer words with --max-vocab",
) -> None:
    """Readers of ARPA files need every word, and one bigram."""
    if max_ngrams is not None and max_ngrams <= words:
        raise InputError(
            f"--max-ngrams is {max_ngrams:,}, but the vocabulary alone has {words:,} unigrams, and "
            f"a model needs one bigram too. Give {words + 1:,} or more{fewer_words_advice}."
        )


def prune_to_size(
    pruner: Pruner, fitter: Fitter[Any], penalties: Penalties, max_size: int
) -> tuple[int, list[int]]:
    """Return the model's size at first, and its size after each round."""
    sizes: list[int] = []
    while not sizes or sizes[-1] > max_size:
        with fitter.sweeps.temporary_folder("scores") as folder:
            scored = pruner.score(folder)
            sizes = sizes or [scored.size]
            if scored.size <= max_size:
                break
            threshold = choose_threshold(scored.remaining, max_size)
            pruner.cut(scored, threshold)
        sizes.append(int(scored.remaining[threshold]))
        del scored
        fitter.progress.note(f"Refitting {sizes[-1]:,} {pruner.unit}")
        fitter.identity = None  # No checkpoint can describe a pruned model.
        fitter.convergence.begin_fit()
        fitter.fit(penalties)
    return sizes[0], sizes[1:]


def remaining_sizes(histogram: Longs, unigrams: int) -> Longs:
    """Return the size that each threshold would leave. The unigrams are never cut."""
    return unigrams + np.append(histogram[::-1].cumsum()[::-1], 0)


def choose_threshold(remaining: Longs, max_size: int) -> int:
    """What costs nothing goes at once. The rest shrinks by the same factor in each round left."""
    excess = remaining[1] / max_size
    rounds = math.ceil(math.log(max(excess, 1), _MAX_SHRINKING_PER_ROUND))
    target = max_size * excess ** (1 - 1 / rounds) if rounds > 1 else max_size
    return max(int(np.argmax(remaining <= target)), 1)
