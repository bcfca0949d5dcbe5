"""The compiled loops that score the models whose Z is worked out for each token.

A compiled model's cells, a batch of tokens and a thread's buffers go in. Probabilities come out.
This folder may import what `lm` may, but not the models.
"""
