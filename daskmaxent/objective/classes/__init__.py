"""The sums of a model with classes, p(class | history) · p(word | class, history).

Sorted rows go in, and become a `Subproblem`. A traversal of its histories gives Σ log Z and the
expectations. It may import `objective.ngram`, and what `objective` may.
"""
