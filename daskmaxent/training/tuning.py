"""The search for penalties: one number at a time, on a log scale, by held-out perplexity.

The next trial is a function of the results so far, so a checkpoint need hold only those.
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

_FACTORS = {"l1": 1.6, "sigma2": 2.5}
_LONGEST_WALK = 4
_LEAST_GAIN = 2e-5
"""In nats a token; less is within the noise of a warm start."""
_LEAST_TOTAL_GAIN = 2.0
"""In nats. On a short text, a trial gains this much by chance."""
_FEW_WORDS = 500

T = TypeVar("T")


def least_gain_on(dev: HeldoutChunk) -> float:
    """In nats a token: what a trial must gain there to be believed."""
    return _LEAST_TOTAL_GAIN / int(dev.counted.sum())


def warn_if_short(dev: HeldoutChunk) -> None:
    words = int(np.count_nonzero(dev.counted & (dev.words != END)))
    if words < _FEW_WORDS:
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
    best: Penalties, sets: Sequence[list[str]], least_gain: float
) -> Generator[Penalties, float, Penalties]:
    """The penalties of the groups in a set move together."""
    least = yield best
    for groups, name in product(sets, ("sigma2", "l1")):
        if not 0 < getattr(best[groups[0]], name) < math.inf:
            continue
        for factor in (_FACTORS[name], 1 / _FACTORS[name]):
            before = best
            for _ in range(_LONGEST_WALK):
                trial = _scaled(best, groups, name, factor)
                loss = yield trial
                if not loss < least - max(least_gain, _LEAST_GAIN):
                    break
                best, least = trial, loss
            if best is not before:
                break
    return best


def next_trial(search: Generator[T, float, T], losses: list[float]) -> tuple[T, bool]:
    """What to fit next, and whether it is the final choice."""
    try:
        trial = next(search)
        for loss in losses:
            trial = search.send(loss)
    except StopIteration as finished:
        return finished.value, True
    return trial, False
