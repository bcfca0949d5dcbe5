"""Where the work runs: this machine's threads or a Dask cluster. Only this package imports Dask."""
