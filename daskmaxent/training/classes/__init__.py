"""Training a model that predicts a word's class, and then the word within that class.

A prepared corpus goes in. Word classes, shards of subproblems, a solver and the weights' tables
come out. It may import `prune/`, `ngram/plan.py` and the modules that `trainer.py` builds on.
"""
