"""What S3 needs beyond s3fs.

Only `storage` uses this, through `client.open_s3`. No module here imports s3fs until it is needed,
since it is an optional dependency.
"""
