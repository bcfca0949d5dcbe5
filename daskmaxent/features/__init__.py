"""The feature templates. Each sort of feature, such as n-grams or topics, has a module here.

Options and tokens go in. Out come each template's counts, its chosen features and its part of a
stored model. Read `template.py` first. Other folders loop over `registry.TEMPLATES`, and import no
particular template. This folder may import `objective`, `text` and the layers below them.
"""
