"""The cluster expansion, which sums a model over words without a loop over the vocabulary.

A shard's rows and weights go in, and its Σ log Z and expectations come out. Start at
`expansion.py`, which drives the three `*_sums.py` kernels. It may import what `objective` may.
"""
