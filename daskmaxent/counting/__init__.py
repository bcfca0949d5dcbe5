"""Counting a corpus, in bounded memory.

In: text or count files. Out: a prepared corpus, which is a folder with the vocabulary and Parquet
shards of counted histories. `prepare.py` runs the stages, and is the place to start reading.
It may import util, options, storage, runtime, corpus, text, objective and features.
"""
