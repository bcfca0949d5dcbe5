"""A strict reader of ARPA files."""

import math


def parsed(path):
    """Return {n-gram: (log10, back-off)} and the order. Assert the strictest reader's rules."""
    text = path.read_bytes().decode()
    assert "\r" not in text
    header, *sections, end = text.split("\n\n")
    assert end == "\\end\\\n"
    counts = [f"ngram {n}={section.count(chr(10))}" for n, section in enumerate(sections, 1)]
    assert header.split("\n") == ["\\data\\", *counts]
    entries = {}
    for order, section in enumerate(sections, 1):
        title, *lines = section.split("\n")
        assert title == f"\\{order}-grams:" and lines
        for line in lines:
            log10, words, *backoff = line.split("\t")
            ngram = tuple(words.split(" "))
            assert len(ngram) == order and ngram not in entries
            assert len(backoff) == (order < len(sections))
            assert "<s>" not in ngram[1:] and "</s>" not in ngram[:-1]
            assert order == 1 or (ngram[1:] in entries and ngram[:-1] in entries)
            entries[ngram] = float(log10), float(*backoff)
            assert -99 <= float(log10) <= 0 and math.isfinite(float(*backoff))
    assert len(sections) >= 2 and {("<s>",), ("</s>",)} <= entries.keys()
    return entries, len(sections)


def backed_off(entries, ngram):
    """Return the log10 probability of the n-gram's last word, by the definition."""
    if ngram in entries:
        return entries[ngram][0]
    return entries.get(ngram[:-1], (0, 0))[1] + backed_off(entries, ngram[1:])
