"""Exceptions and warnings for what a user can mend. A message names the place, cause and fix.

`import daskmaxent` imports this module, so it uses only the standard library.
"""

import errno
import sys
import warnings

DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The error numbers of a full disk, a spent quota and a file that is over the size limit."""


class InputError(ValueError):
    """Raised when an option, an input file or a stored model cannot be used.

    Examples are a missing file, text that is not in its encoding, a damaged model, and options
    that contradict each other. The message says where the problem is and how to mend it. The
    command line prints the message and exits with status 2.
    """


class ClusterError(RuntimeError):
    """Raised when the Dask cluster cannot do the work.

    For example, the scheduler does not answer, no worker joins in time, or a worker has another
    version of daskmaxent. The command line prints the message and exits with status 2.
    """


class TooLargeError(InputError, ClusterError):
    """Raised when the work does not fit in the memory of this machine or of the workers.

    The message says how much memory is needed. Catch it as an `InputError` or a `ClusterError`.
    """


class InputWarning(UserWarning):
    """Issued when the input was read, but perhaps not as you meant.

    For example, bad records were skipped, a file that looks like a table was read as plain text,
    or the model lacks most of the words that it is asked to score.
    """


class ConvergenceWarning(UserWarning):
    """Issued when training stops before it has reached the tolerance.

    The model is still saved and can be used, but a higher `max_iterations` may improve it.
    """


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def mismatch_advice(error: ImportError) -> str | None:
    """Return what to install if numpy's version made the import fail, and otherwise None.

    When another package pins numpy, pip installs libraries that do not work with that version.
    """
    numpy_version = getattr(sys.modules.get("numpy"), "__version__", "")
    cause = " ".join(str(error).split()).rstrip(".")
    if not numpy_version or "numpy" not in cause.lower():
        return None
    if numpy_version.startswith("1.") and "pyarrow" in cause:  # pyarrow 26 needs numpy 2.
        return (
            f"This pyarrow does not work with numpy {numpy_version}. Run: pip install "
            '"pyarrow<26" (or, if no other package needs numpy 1: pip install --upgrade numpy)'
        )
    return (
        f"A library does not work with numpy {numpy_version} ({cause}). Run: pip install "
        "--upgrade numba numpy pyarrow scikit-learn scipy"
    )
