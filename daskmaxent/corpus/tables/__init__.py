"""Reading tables of any format.

In: TSV, CSV, JSON Lines, Parquet and data frames. Out: `TableRows`, which holds the wanted columns
as strings. `detect_format.py` chooses a file's parser.

It may import what `corpus` may, and that folder's `words`, `limits` and `format_warnings`.
"""
