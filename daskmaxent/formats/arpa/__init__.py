"""ARPA files of any size, read and written through a scratch file.

Reading goes from `read_sections` through `parse_lines` and `read_unigrams` to an `ArpaSource`,
which the compiler takes. Writing starts at `write`, which takes a stored model.
This folder may import what `formats` may.
"""
