"""Predicting the next word. A context and perhaps a word's first letters go in, and words come out.

`next_words.py` is the way in. It leaves a model of subwords or characters to `beam_search.py`.
"""
