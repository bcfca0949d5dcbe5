"""A model's bytes: its folder, its compiled file, ARPA text and the table of its features.

`open_model` turns a path into a `StoredModel`. `compile_model`, `arpa.write` and `tsv` write one in
another format, within a limit on memory. docs/formats.md lists the formats.
This folder may import `features` and the layers below it.
"""
