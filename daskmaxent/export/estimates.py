"""What an export will take, from a model's manifest and vocabulary. Sizes on disk err low, so that
what would fit is not refused."""

import numpy as np
import pyarrow.compute as pc

from daskmaxent.model.stored import StoredModel
from daskmaxent.storage.buffers import to_numpy


def text_bytes(stored: StoredModel, on_every_line: int, below_the_top: int) -> float:
    """A line for each n-gram, with these bytes beside its words."""
    words, counts = stored.alphabets.outcome, stored.ngram_counts
    frequencies = stored.word_frequencies()
    word = 1 + np.average(to_numpy(pc.binary_length(words.symbols)), weights=frequencies)
    spelled = sum(count * length * word for length, count in enumerate(counts, 1))
    return float(spelled + on_every_line * sum(counts) + below_the_top * sum(counts[:-1]))


def scratch_bytes(stored: StoredModel, sorts: bool) -> int:
    """A record for each n-gram, and one for each that has a back-off. One order is sorted at a
    time, in rows of 4 bytes a number."""
    counts = list(enumerate(stored.ngram_counts, 1))
    records = [count * (length + 4) for length, count in counts]
    runs = max(4 * count * (length + 1) for length, count in counts) if sorts else 0
    return sum(records) + sum(records[:-1]) + runs
