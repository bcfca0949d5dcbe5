"""Values that reach the workers through a file. A worker reads each once for a run of tasks."""

import hashlib
import pickle
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from daskmaxent.errors import InputError
from daskmaxent.storage import files

_KEEPING_SECONDS = 60.0
"""A worker is not told when a run ends, and may then have other people's work to do."""


@dataclass(frozen=True)
class BroadcastFile:
    """Stands among a call's arguments for the value in a file."""

    path: str
    digest: bytes

    def read(self) -> Any:
        data = files.read(self.path)
        if hashlib.sha256(data).digest() != self.digest:
            raise InputError(f"{self.path} fails its checksum. Runs must not share a work folder.")
        return pickle.loads(data)


class _KeptValue:
    """The first thread that wants it reads the file, while any others wait."""

    def __init__(self, file: BroadcastFile) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._values: list[Any] = []
        self.expiry = threading.Timer(_KEEPING_SECONDS, _forget, [file])
        self.expiry.daemon = True
        self.expiry.start()

    def get(self) -> Any:
        with self._lock:
            if not self._values:
                self._values.append(self._file.read())
            return self._values[0]


_kept: dict[BroadcastFile, _KeptValue] = {}
_kept_lock = threading.RLock()


def with_values(args: Sequence[Any]) -> list[Any]:
    """Put each file's value in its place. Those are kept for the next call, and no others."""
    wanted = {arg for arg in args if type(arg) is BroadcastFile}
    if not wanted:
        return list(args)
    with _kept_lock:
        for file in _kept.keys() - wanted:
            _forget(file)
        _kept.update({file: _KeptValue(file) for file in wanted - _kept.keys()})
        kept = dict(_kept)
    return [kept[arg].get() if type(arg) is BroadcastFile else arg for arg in args]


def _forget(file: BroadcastFile) -> None:
    with _kept_lock:
        if file in _kept:
            _kept.pop(file).expiry.cancel()
