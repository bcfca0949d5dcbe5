"""The fields by which the cache judges a *candidate*, which is a word that its window has.

A candidate's *pattern* packs these into one integer, each as the number of a logarithmic bin:

    length            how many tokens the window has
    distance, count   how far back the word last occurred, and how often it is in the window
    rarity            -log2 of its share of the training text
    surprise          -log2 of its probability under the base model
    match             the longest run of the last tokens that it has followed before, up to 7
    match distance    how far back that last happened
    chances n         how often the last n - 1 tokens occur earlier in the window
    repeats n         how often the word followed them

`</s>` and `<unk>` are tokens of the window, but `<unk>` is never a candidate.
"""

from itertools import accumulate

import numpy as np

from daskmaxent.util.array_types import Longs

EDGES = {
    "length": (1, 8, 24, 64, 128, 256, 450, 1024),
    "distance": (1, 2, 3, 4, 6, 9, 14, 22, 36, 60, 100, 160, 250, 400, 800, 2000),
    "count": (1, 2, 3, 4, 6, 9, 16, 32),
    "rarity": tuple(range(4, 20)),
    "surprise": (*range(11), 12, 14, 16, 18, 21),
    "match": (0, 1, 2, 3, 4, 5, 6, 7),
    "match distance": (0, 1, 3, 6, 14, 36, 100, 250),
    **{f"{name} {order}": (0, 1, 2, 4) for order in (2, 3, 4) for name in ("repeats", "chances")},
}
"""Each field's bins begin at these values. The first field has a pattern's lowest bits."""
BITS = {field: (len(edges) - 1).bit_length() for field, edges in EDGES.items()}
SHIFTS = dict(zip(BITS, accumulate(BITS.values(), initial=0), strict=False))

SPANS = (
    ("length", "rarity"),
    ("distance", "surprise"),
    ("rarity", "match distance"),
    ("repeats 2", "chances 4"),
)
"""A *span* is the run of a pattern's bits from one field to another. The fields of each of the
cache's tables lie in one span, so scoring multiplies out a span's tables, and makes four look-ups
instead of twelve."""
_SPAN_WIDTHS = [SHIFTS[last] + BITS[last] - SHIFTS[first] for first, last in SPANS]
SPAN_SHIFTS = tuple(SHIFTS[first] for first, _ in SPANS)
SPAN_MASKS = tuple((1 << width) - 1 for width in _SPAN_WIDTHS)
MAX_SPAN_WIDTH = max(_SPAN_WIDTHS)


def to_bins(field: str, values: Longs) -> Longs:
    """Return the values' bins, shifted to the field's place in a pattern."""
    return np.maximum(np.searchsorted(EDGES[field], values, "right") - 1, 0) << SHIFTS[field]
