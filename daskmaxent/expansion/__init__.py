"""The cluster expansion, compiled, and the direct sum over the vocabulary as its reference."""
