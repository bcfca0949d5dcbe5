"""The words that every vocabulary starts with, and their ids."""

MARKERS = ("<s>", "</s>", "<unk>")
START, END, UNKNOWN = 0, 1, 2
ABSENT = -1
"""Fills a history beyond the start of its sentence."""
NO_TOPIC = "(no topic)"
"""The topic of unlabelled text in a corpus that has labels. It has no features."""
