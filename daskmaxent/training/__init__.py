"""A training run from end to end. A corpus and settings go in, and a model's folder comes out.

Start at `run.py`, which lists the steps. `trainer.py` drives every sort of model through the
interface in `estimator.py`, which `ngram/`, `classes/` and `adapt/` implement. `distil/` fits a
smaller model to a given one, for `prune`. Any package but `tasks`, `api` and `cli` may be imported
here.

The name is `training` because a subpackage `train` would hide the function `daskmaxent.train`.
"""
