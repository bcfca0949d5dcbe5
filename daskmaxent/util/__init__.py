"""Small tools that know nothing of language models.

They compile kernels, sort and hash arrays, declare options, show progress and handle signals.
Of this package, they may import only `errors`.
"""
