"""The words that every vocabulary starts with, and their ids."""

MARKERS = ("<s>", "</s>", "<unk>")
START, END, UNKNOWN = 0, 1, 2
ABSENT = -1
"""Fills a history beyond the start of its sentence."""
