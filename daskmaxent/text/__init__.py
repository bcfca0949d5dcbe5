"""From text to word ids and back: normalising, tokenising, and choosing the vocabulary.

In: blocks of text, and the counts of their words. Out: arrays of tokens, and a `Vocabulary`.

It may import `util`, `options`, `storage`, `runtime` and `corpus`.
"""
