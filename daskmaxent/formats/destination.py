"""Where an output and its scratch file go, and whether they fit there.

What an export will take, from a model's manifest and vocabulary. Sizes on disk err low, so that
what would fit is not refused.
"""

import os
import tempfile

import numpy as np
import pyarrow.compute as pc

from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage import files
from daskmaxent.storage.arrow import to_numpy
from daskmaxent.storage.outputs import output_codec
from daskmaxent.storage.uploads import upload_part_bytes

_BEST_COMPRESSION = 5
_PART_COPIES = 4


class Destination:
    def __init__(self, name: str) -> None:
        self.name = name
        path = files.absolute_path(name)
        self._codec = output_codec(path)
        folder = os.path.dirname(path)
        is_elsewhere = name == files.STANDARD_STREAM or files.is_url(path)
        is_special = os.path.exists(path) and not os.path.isfile(path)
        is_descriptor = folder in ("/dev", "/dev/fd") or folder.startswith("/proc/")
        is_file = os.path.isdir(folder) and not (is_elsewhere or is_special or is_descriptor)
        self._folder = folder if is_file else None
        self._is_upload = files.is_url(path)
        self.scratch = self._folder or tempfile.gettempdir()

    @property
    def thread_bytes(self) -> int:
        """The memory of a thread that compresses."""
        return self._codec.thread_bytes if self._codec else 0

    def upload_bytes(self, expected_bytes: float) -> int:
        """The memory for sending an output of about this size, if it goes to a URL."""
        return _PART_COPIES * upload_part_bytes(expected_bytes) if self._is_upload else 0

    def check_room(self, text_bytes: float, scratch_bytes: float) -> None:
        stored = text_bytes / (_BEST_COMPRESSION if self._codec else 1) if self._folder else 0
        what = "the output, with its scratch file," if scratch_bytes else "the output"
        advice = "Write to a larger disk"
        if not self._folder:
            what = "the output's scratch file"
            advice = "Set TMPDIR to a larger disk"
        files.check_disk_space(self.scratch, stored + scratch_bytes, what, advice)


def text_bytes(stored: StoredModel, on_every_line: int, below_the_top: int) -> float:
    """A line for each n-gram, with these bytes beside its words."""
    words, counts = stored.vocabulary, stored.ngram_counts
    frequencies = stored.word_frequencies()
    word = 1 + np.average(to_numpy(pc.binary_length(words.symbols)), weights=frequencies)
    spelled = sum(count * length * word for length, count in enumerate(counts, 1))
    return float(spelled + on_every_line * sum(counts) + below_the_top * sum(counts[:-1]))


def scratch_bytes(stored: StoredModel, sorts: bool) -> int:
    """A record for each n-gram, and one for each that has a back-off. One order is sorted at a
    time, in rows of 4 bytes a number."""
    counts = list(enumerate(stored.ngram_counts, 1))
    records = [count * (length + 4) for length, count in counts]
    runs = max(4 * count * (length + 1) for length, count in counts) if sorts else 0
    return sum(records) + sum(records[:-1]) + runs
