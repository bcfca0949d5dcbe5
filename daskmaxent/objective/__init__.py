"""One shard's part of the training objective, and its features' expectations.

Counted rows and weights go in. Out come Σ log Z and the expectations, exact in double precision.
`ngram/` sums a model over words and `classes/` a model with classes. `partial_sums.py` adds up the
shards' results. Imports go only to `util`, `storage` and `text`, and nothing here knows of Dask.
"""
