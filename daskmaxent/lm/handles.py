"""Sending a model to tasks, so that each process opens it only once."""

import pickle
import threading
import uuid
from typing import NamedTuple
from weakref import WeakValueDictionary

from daskmaxent.lm.interface import LanguageModel

_MAX_OPEN_MODELS = 5
_PROCESS = uuid.uuid4().hex

_originals: WeakValueDictionary[str, LanguageModel] = WeakValueDictionary()
_opened: dict[str, LanguageModel] = {}
"""The models that this process has unpickled, by identity. The last was used most recently."""
_lock = threading.RLock()  # An interpolation opens its components while it is opened.


class Handle(NamedTuple):
    """A task's argument that stands for a model. The pickle holds only where the model is.

    The task loads it itself, since Dask would report an error in unpickling as one of its own.
    """

    key: str  # This finds the model itself, in the process that made the handle.
    identity: str
    pickled: bytes

    @classmethod
    def of(cls, model: LanguageModel) -> "Handle":
        key = f"{_PROCESS}-{id(model)}-{model.identity}"
        _originals[key] = model
        return cls(key, model.identity, pickle.dumps(model))

    def open(self) -> LanguageModel:
        original = _originals.get(self.key)
        if original is not None:
            return original
        with _lock:
            model = _opened.pop(self.identity, None) or pickle.loads(self.pickled)
            _opened[self.identity] = model
            if len(_opened) > _MAX_OPEN_MODELS:
                del _opened[next(iter(_opened))]
        return model
