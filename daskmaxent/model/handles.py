"""A model as it travels to tasks: a few names, from which each process opens it once."""

import threading
import uuid
from typing import NamedTuple
from weakref import WeakValueDictionary

from daskmaxent.errors import InputError
from daskmaxent.model.opening import OpenOptions, check_unchanged, open_model
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.trie.container import CompiledFile
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARED_PATH_ADVICE
from daskmaxent.storage.image import TempBufferLink

_KEPT_OPEN = 4
_PROCESS = uuid.uuid4().hex
_originals: WeakValueDictionary[str, Scorer] = WeakValueDictionary()
_opened: dict[tuple[str, int], Scorer] = {}
_lock = threading.Lock()


class Handle(NamedTuple):
    original: str
    """Finds the scorer itself in the process that has it."""
    path: str
    data: str
    bits: int
    link: TempBufferLink | None
    """Spares a worker on this machine laying the model out again."""
    how: OpenOptions
    is_kept: bool = True
    """Whether a process leaves it open. One that is soon removed would go on filling the disk."""

    @classmethod
    def of(cls, scorer: Scorer) -> "Handle":
        folder, compiled = scorer.stored.folder, scorer.compiled
        bits = compiled.layout.value_bits
        original = f"{_PROCESS}-{id(scorer)}-{folder.data}-{bits}"
        _originals[original] = scorer
        link = compiled.buffer.link if compiled.buffer else None
        how = scorer.how._replace(notify=None)
        return cls(original, folder.path, folder.data, bits, link, how)

    def open(self) -> Scorer:
        if (scorer := _originals.get(self.original)) is not None:
            return scorer
        if not self.is_kept:
            return Scorer(self._stored(), self.how)
        with _lock:
            if (scorer := _opened.pop(key := (self.data, self.bits), None)) is None:
                scorer = Scorer(self._stored(), self.how)
                check_unchanged(scorer.stored, self.data, self.bits)
            _opened[key] = scorer
            if len(_opened) > _KEPT_OPEN:
                del _opened[next(iter(_opened))]
        return scorer

    def _stored(self) -> StoredModel:
        if self.link and (data := self.link.data()):
            return StoredModel.of_compiled(CompiledFile.of(data, self.path))
        if not files.exists(self.path):
            raise InputError(f"A worker cannot see the model {self.path}. {SHARED_PATH_ADVICE}")
        return open_model(self.path, self.how)
