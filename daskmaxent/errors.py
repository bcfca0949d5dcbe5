"""The failures that a user can mend. Each message names the place, the cause and the fix.

Advice for libraries that pip installs together, though they do not work together.
"""

import errno
import sys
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


def mismatch_advice(error: ImportError) -> str | None:
    """None unless numpy's version is the cause. Another package may have pinned it."""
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
