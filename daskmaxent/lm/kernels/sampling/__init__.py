"""Kernels that draw one word after each of many states, exactly, without listing the vocabulary.

States and their seeds go in. A word w comes out with a chance in proportion to p(w | h)^power,
where the *power* is 1 / temperature, and the state moves past it. Each kernel proposes words and
rejects some. After `MAX_PROPOSALS` it gives `ABSENT` and leaves the state as it is, and the caller
then draws from the whole distribution.
"""
