"""The compiled file: a bit-packed trie of contexts, which is scored where it lies.

Probabilities and back-offs go in through `write_ngrams`, or class features through `class_blocks`.
Scores come out through `lookup`. Read `layout` first, since it defines the words that the rest use.
This folder may import what `formats` may.
"""
