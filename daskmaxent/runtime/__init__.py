"""Where the work runs, and in how much memory: this machine's threads or a Dask cluster.

In: the options that name a cluster and `--memory`. Out: a `Runtime`, which runs plain functions as
tasks. It may import util, options and storage. No other package imports Dask.
"""
