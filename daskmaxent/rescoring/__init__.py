"""A model inside a recogniser: N-best lists, rescoring, word error and interpolation."""
