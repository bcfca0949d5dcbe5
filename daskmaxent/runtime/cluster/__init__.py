"""The runtime on a Dask cluster: starting or joining one, and surviving the loss of workers.

In: `--workers`, `--scheduler`, `--cluster` or a client. Out: a `DaskRuntime`. It may import the
rest of runtime and what that may. Dask is slow to import, so `connect.py` loads these on demand.
"""
