"""The likeliest next words after a history."""

from collections import Counter
from itertools import compress

import numpy as np

from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.storage.arrow import take_strings
from daskmaxent.tasks.unknown_words import UnknownWords
from daskmaxent.text.vocabulary import END, UNKNOWN


def predict_words(
    model: CompiledModel, history: str, topic: str | None, count: int
) -> list[tuple[str, float]]:
    """Return (word, probability), likeliest first. The history is the start of a document."""
    state = model.start(topic)
    words = model.normalizer.symbols(history)
    unknown = Counter(compress(words, model.ids(words) == UNKNOWN))
    UnknownWords(len(words), unknown.total(), unknown).warn_if_mostly_unknown(model, "the history")

    probabilities = model.distribution(model.read_context(state, history))
    # Only <s>, which is never predicted, has an id below END.
    best_ids = END + np.argsort(-probabilities[END:], kind="stable")[:count]
    best_words = take_strings(model.stored.vocabulary.written(), best_ids).to_pylist()
    return list(zip(best_words, probabilities[best_ids].tolist(), strict=True))
