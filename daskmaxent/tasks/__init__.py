"""What is done with a trained model: evaluate, score, predict, rescore, compile, export, report.

A model and perhaps a text go in, and scores or a file come out. `api.py` and `cli/` both call these
modules, which parse no arguments. They may import `lm` and the layers below it, except `features`
and `counting`.
"""
