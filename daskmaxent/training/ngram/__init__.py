"""Training a model that predicts words directly, from n-grams and any other word templates.

A prepared corpus goes in. Loaded shards, a solver and the weights' tables come out. It may import
`prune/`, `adapt/prior_counts.py` and the modules of `training/` that `trainer.py` builds on.
"""
