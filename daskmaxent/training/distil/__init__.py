"""Pruning a finished model, the *teacher*, without its text. It goes in, and a folder comes out.

Sentences that are drawn from the teacher give the histories. After each history, the counts are not
the word that was drawn but the teacher's probabilities of all words, so the teacher fits these data
exactly. That is called *distilling*. Then `prune/` cuts and refits as it does in training.
No weight is infinite, so an n-gram that an ARPA file bans with -99 only becomes rare.

`run.py` lists the steps. This may import whatever `adapt/` and `classes/` may.
"""
