"""A stored model together with the compiled form that scoring reads."""

import threading
from typing import Any

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.container import CompiledFile
from daskmaxent.formats.open_model import (
    OpenOptions,
    check_unchanged,
    compile_in_memory,
    open_model,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARED_PATH_ADVICE
from daskmaxent.storage.scratch import TempBufferLink


class ModelSource:
    """A model's folder is compiled in memory when `compiled` is first read."""

    def __init__(self, stored: StoredModel, open_options: OpenOptions) -> None:
        stored.check_templates_known()
        self.stored = stored
        self.open_options = open_options
        self.is_verified = stored.compiled is None or stored.compiled.buffer is not None
        self._compiled = stored.compiled
        self._lock = threading.Lock()

    @classmethod
    def open(cls, path: str, open_options: OpenOptions) -> "ModelSource":
        return cls(open_model(path, open_options), open_options)

    @property
    def compiled(self) -> CompiledFile:
        if self._compiled is None:
            with self._lock:
                self._compiled = self._compiled or compile_in_memory(self.stored, self.open_options)
        return self._compiled

    def verify(self) -> None:
        """Opening a large file does not read it, so its checksum waits for a sign of damage."""
        if not self.is_verified:
            self.compiled.verify()
            self.is_verified = True

    def __reduce__(self) -> tuple[Any, ...]:
        folder = self.stored.folder
        bits = self.compiled.layout.value_bits
        link = self.compiled.buffer.link if self.compiled.buffer else None
        open_options = self.open_options._replace(notify=None)
        return _reopen, (folder.path, folder.data_folder, bits, link, open_options)


def _reopen(
    path: str, data: str, bits: int, link: TempBufferLink | None, open_options: OpenOptions
) -> ModelSource:
    """Open the model on a worker. One on the same machine follows `link`, and need not compile."""
    compiled_bytes = link and link.data()
    if compiled_bytes:
        stored = StoredModel.of_compiled(CompiledFile.of(compiled_bytes, path))
    elif files.exists(path):
        stored = open_model(path, open_options)
    else:
        raise InputError(f"A worker cannot see the model {path}. {SHARED_PATH_ADVICE}")
    check_unchanged(stored, data, bits)
    return ModelSource(stored, open_options)
