"""The large tables of a model's folder: partitions of n-grams, or with classes, forests.

Parquet tables go in, and come out as rows and trees in parts that fit in a task.
This folder may import what `formats` may.
"""
