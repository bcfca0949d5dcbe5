"""Advice for libraries that pip installs together, though they do not work together."""

import sys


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
