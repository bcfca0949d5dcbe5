"""The failures that a user can mend. Each message names the place, the cause and the fix."""


class InputError(ValueError):
    """Bad usage or input: a file, an option or stored data."""


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work."""


class InputWarning(UserWarning):
    """The input was read, but perhaps not as its author meant."""


class ConvergenceWarning(UserWarning):
    """Training stopped before it reached the tolerance."""
