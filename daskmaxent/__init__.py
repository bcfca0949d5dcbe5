"""Maximum entropy language models by cluster expansion, on a laptop or a Dask cluster.

`train` and `load` return a `Model`, which scores text and writes itself to files. Only the names in
`__all__` are public.
"""

from typing import TYPE_CHECKING, Any

from daskmaxent.errors import (
    ClusterError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    mismatch_advice,
)
from daskmaxent.version import __version__ as __version__

if TYPE_CHECKING:
    from daskmaxent.api import Batch, Evaluation, Model, State, load, train

__all__ = [
    "Batch",
    "ClusterError",
    "ConvergenceWarning",
    "Evaluation",
    "InputError",
    "InputWarning",
    "Model",
    "State",
    "load",
    "train",
]


def __getattr__(name: str) -> Any:
    # The API is imported on first use, so that the command line starts without numpy or Arrow.
    if name not in __all__:
        raise AttributeError(f"module 'daskmaxent' has no attribute {name!r}")
    try:
        import daskmaxent.api as api
    except ImportError as error:
        advice = mismatch_advice(error)
        if advice is None:
            raise
        raise ImportError(advice) from None
    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
