"""A training run from end to end, the same on every runtime."""
