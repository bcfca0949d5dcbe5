"""What is done with a trained model, such as to score, select, sample, compile or export.

A model and perhaps a text go in, and scores, text or a file come out. `api/` and `cli/` both call
these modules, which parse no arguments. They may import `lm` and the layers below it, except
`features` and `counting`.
"""
