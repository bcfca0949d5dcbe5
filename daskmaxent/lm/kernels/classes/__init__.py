"""The compiled loops that score a model with word classes.

`tokens.py` and `words.py` have the kernels, and the other modules their parts. This folder may
import the rest of `lm/kernels`.
"""
