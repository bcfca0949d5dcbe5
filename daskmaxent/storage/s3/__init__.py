"""What S3 needs beyond s3fs.

In: an s3:// URL. Out: a file system for `files.py`, and the `StoreDownError` that it may raise. No
module here imports s3fs until it is needed, since that is an optional dependency.
"""
