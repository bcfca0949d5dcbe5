"""The memory for a block that is far longer than usual: one line, or a table that was regrouped."""

from collections.abc import Sequence

_USUAL_BYTES = 4 << 20
_SAMPLES, _SAMPLE_BYTES = 16, 1 << 15
_READING_COPIES, _SCORING_COPIES = 9, 4
_TOKEN_BYTES, _TOKEN_BYTES_AN_ORDER, _DISTINCT_WORD_BYTES = 50, 6, 130


def scoring_bytes(text: bytes, orders: Sequence[int]) -> float:
    """With models of these orders. It is 0 for a usual block, which fits in any task."""
    if len(text) <= _USUAL_BYTES:
        return 0
    starts = range(0, len(text), len(text) // _SAMPLES)
    sample = b" ".join(text[start : start + _SAMPLE_BYTES] for start in starts)
    words = sample.split()
    token_bytes = sum(_TOKEN_BYTES + _TOKEN_BYTES_AN_ORDER * order for order in orders)
    of_words = token_bytes * (len(words) + sample.count(b"\n"))
    of_words += _DISTINCT_WORD_BYTES * len(set(words))
    return len(text) * max(_READING_COPIES, _SCORING_COPIES + of_words / len(sample))
