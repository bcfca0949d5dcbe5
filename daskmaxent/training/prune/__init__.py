"""Pruning a fitted model to `--max-ngrams`. A fitter goes in, and is left with fewer features.

`scores.py` says what a feature is worth, and `loop.py` cuts and refits. `ngrams.py` and
`classes.py` score and cut each sort of model. It may import plans and fitters, but no estimator.
"""
