"""N-best rescoring, as docs/rescoring.md describes it.

N-best lists and perhaps references go in. The best hypothesis of each list comes out, with word
error rates if there are references. Start at `run.py`. This folder may import what `tasks` may.
"""
