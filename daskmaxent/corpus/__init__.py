"""Reading the user's corpus. docs/input.md states the rules.

In: files, data frames and lists of sentences. Out: blocks of UTF-8 text, marked with their
documents, topics and weights. `source.py` is the way in.

It may import `util`, `options`, `storage` and `runtime`.
"""
