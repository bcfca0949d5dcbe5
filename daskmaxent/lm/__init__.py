"""Language models: every sort of model, scored through the one interface of `interface.py`.

A stored model and tokens go in. Scores and states come out. `loading.py` chooses the class for a
stored model, so other folders need not know which sort they have.
This folder may import `formats` and the layers below it.
"""
