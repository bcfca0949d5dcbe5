"""Selecting a corpus's best records. Models and files go in, and a file of records comes out.

`run.py` lists the steps. The input is read once to rank the records, and once to copy the best.
"""
