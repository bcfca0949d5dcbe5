"""Adapting a finished model, the *prior*, to a new text.

The prior and the new text's plan go in. A plan with the features of both, and an estimator that
keeps the weights near the prior's, come out. It may import `ngram/` and whatever that may import.
"""
