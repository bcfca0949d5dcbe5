"""The failures that a user can mend. Each message names the place, the cause and the fix."""

import errno
import warnings

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """Bad usage or input: a file, an option or stored data."""


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work."""


class TooLargeError(InputError, ClusterError):
    """The work does not fit the memory, of this machine or of the workers."""


class InputWarning(UserWarning):
    """The input was read, but perhaps not as its author meant."""


class ConvergenceWarning(UserWarning):
    """Training stopped before it reached the tolerance."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    warnings.warn(message, category, stacklevel=3)
