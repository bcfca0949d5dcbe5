"""Reading and writing files, on a local file system or at a URL.

Paths go in, and bytes, lines of UTF-8 or columns come out. An output is written whole or not at
all. Nothing here knows what a model or a sentence is, and only this folder uses fsspec. It may
import `util`, `options` and `errors`.
"""
