"""Fitting the cache over a finished base model, on text that the base model has not seen.

The base model and its trainer go in, and the model with the cache's weights comes out. It may
import all of `training/` but `run.py` and `inputs.py`.
"""
