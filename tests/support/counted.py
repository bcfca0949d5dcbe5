"""Preparing a corpus on a runtime that shows what it was asked to do."""

import pickle
import threading
import warnings
from collections import Counter
from unittest.mock import patch

from daskmaxent.corpus import source as sources
from daskmaxent.runtime.memory import IDLE_BYTES
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.training import run
from daskmaxent.training.settings import Settings
from daskmaxent.util.progress import Progress


def copied(value):
    return pickle.loads(pickle.dumps(value))


class CopyingRuntime(ThreadRuntime):
    """Threads that, like workers, get and give only copies."""

    def __init__(self, threads=2, task_bytes=1 << 30):
        super().__init__(threads)
        self.memory = IDLE_BYTES + threads * task_bytes
        self.tasks = Counter()
        self.broadcast_text_bytes = 0
        self._lock = threading.Lock()

    def _copying(self, task):
        def run_copy(*args):
            with self._lock:
                self.tasks[task.__name__] += 1
            return copied(copied(task)(*copied(args)))

        return run_copy

    def map(self, task, arguments):
        return super().map(self._copying(task), arguments)

    def reduce(self, task, arguments, combine, *on_done):
        return super().reduce(self._copying(task), arguments, copied(combine), *on_done)

    def broadcast(self, value, path):
        self.broadcast_text_bytes += len(getattr(value, "text", b""))
        return value


def prepare(source, output, runtime, block_bytes=sources.BLOCK_BYTES, progress=None, **options):
    """Return the prepared corpus, and the warnings."""
    settings = Settings.from_keywords({"shards": 2} | options)
    with (
        patch.object(sources, "BLOCK_BYTES", block_bytes),
        patch.object(run, "running") as running,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        running.return_value.__enter__.return_value = runtime
        running.return_value.__exit__.return_value = False
        corpus = sources.Corpus(source, settings.reading)
        prepared = run.prepare_corpus(corpus, output, settings, progress or Progress(False))
    return prepared, [str(warning.message) for warning in caught]


def content(prepared):
    """The result is equal for two corpora if each table has the same bytes."""
    return prepared.description, prepared.file_infos
