"""Counts in printed summaries."""


def count_of(count: float, noun: str) -> str:
    """Return "1 word" or "1,000 words". The noun's plural must be regular."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
