"""The search for penalties: one number at a time, on a log scale, by held-out perplexity.

A *search* is a generator that yields each trial, is sent its loss, and returns the best. The next
trial depends only on the losses so far, so a checkpoint need hold nothing else.
"""

import math
from collections.abc import Generator, Sequence
from itertools import product
from typing import TypeVar

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.optim.penalties import Penalties
from daskmaxent.text.vocabulary import END
from daskmaxent.training.heldout import HeldoutChunk

_STEP_FACTORS = {"sigma2": 2.5, "l1": 1.6}
_MAX_STEPS = 4
_MIN_GAIN_PER_TOKEN = 2e-5
"""A gain of fewer nats is within the noise of a warm start."""
_MIN_TOTAL_GAIN = 2.0
"""On a short text, a trial can gain this many nats by chance."""
_MIN_DEV_WORDS = 500

T = TypeVar("T")


def min_gain_on(dev: HeldoutChunk) -> float:
    """Return the nats a token that a trial must gain on this text to be believed."""
    return _MIN_TOTAL_GAIN / int(dev.counted.sum())


def warn_if_short(dev: HeldoutChunk) -> None:
    words = int(np.count_nonzero(dev.counted & (dev.words != END)))
    if words < _MIN_DEV_WORDS:
        warn(
            f"The text of --tune has {words:,} of the model's words, which is too few to tune "
            "on. Give some thousands, in the corpus's case and tokenisation, or leave it out."
        )


def _scaled(penalties: Penalties, groups: list[str], name: str, factor: float) -> Penalties:
    return penalties | {
        group: penalties[group]._replace(**{name: getattr(penalties[group], name) * factor})
        for group in groups
    }


def search(
    initial: Penalties, tuned_together: Sequence[list[str]], min_gain: float
) -> Generator[Penalties, float, Penalties]:
    """Raise each number for as long as that helps. If it never does, lower it likewise."""
    min_gain = max(min_gain, _MIN_GAIN_PER_TOKEN)
    best = initial
    best_loss = yield best
    for groups, (name, step) in product(tuned_together, _STEP_FACTORS.items()):
        if not 0 < getattr(best[groups[0]], name) < math.inf:
            continue
        start = best
        for factor in (step, 1 / step):
            for _ in range(_MAX_STEPS):
                trial = _scaled(best, groups, name, factor)
                loss = yield trial
                if not loss < best_loss - min_gain:
                    break
                best = trial
                best_loss = loss
            if best is not start:
                break
    return best


def next_trial(search: Generator[T, float, T], losses: list[float]) -> tuple[T, bool]:
    """Replay a new search. Return what to fit next, and whether that is the final choice."""
    try:
        trial = next(search)
        for loss in losses:
            trial = search.send(loss)
    except StopIteration as finished:
        return finished.value, True
    return trial, False
