"""Where an output and its scratch file go, and whether they fit there."""

import os
import tempfile

import numpy as np
import pyarrow.compute as pc

from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage import files
from daskmaxent.storage.arrow import to_numpy
from daskmaxent.storage.outputs import output_codec
from daskmaxent.storage.uploads import upload_part_bytes

_MAX_COMPRESSION_RATIO = 5
_UPLOAD_PART_COPIES = 4


class Destination:
    """An output's path. Scratch files go beside it if it is an ordinary file, or else in TMPDIR."""

    def __init__(self, name: str) -> None:
        self.name = name
        path = files.absolute_path(name)
        self._codec = output_codec(path)
        self._is_upload = files.is_url(path)
        folder = os.path.dirname(path)
        is_elsewhere = name == files.STANDARD_STREAM or self._is_upload
        is_special = os.path.exists(path) and not os.path.isfile(path)
        is_descriptor = folder in ("/dev", "/dev/fd") or folder.startswith("/proc/")
        self._is_file = os.path.isdir(folder) and not (is_elsewhere or is_special or is_descriptor)
        self.scratch = folder if self._is_file else tempfile.gettempdir()

    @property
    def thread_bytes(self) -> int:
        """The memory of a thread that compresses."""
        return self._codec.thread_bytes if self._codec else 0

    def upload_bytes(self, expected_bytes: float) -> int:
        """Return the memory for sending an output of about this size, if it goes to a URL."""
        return _UPLOAD_PART_COPIES * upload_part_bytes(expected_bytes) if self._is_upload else 0

    def check_disk_space(self, output_bytes: float, scratch_bytes: float) -> None:
        """Refuse if the disk is too full. `output_bytes` is the size before any compression.
        Estimates should err low, so that what would fit is not refused."""
        if self._is_file:
            needed = scratch_bytes + output_bytes / (_MAX_COMPRESSION_RATIO if self._codec else 1)
            what = "the output, with its scratch file," if scratch_bytes else "the output"
            advice = "Write to a larger disk"
        else:
            needed = scratch_bytes
            what = "the output's scratch file"
            advice = "Set TMPDIR to a larger disk"
        files.check_disk_space(self.scratch, needed, what, advice)


def text_bytes(stored: StoredModel, line_bytes: int, backoff_bytes: int) -> float:
    """Estimate the size of a text with a line for each n-gram. Besides its words, every line has
    `line_bytes`, and one below the highest order has `backoff_bytes` too."""
    counts = stored.ngram_counts
    word_lengths = to_numpy(pc.binary_length(stored.vocabulary.symbols))
    bytes_per_word = 1 + np.average(word_lengths, weights=stored.word_frequencies())
    word_bytes = sum(count * length * bytes_per_word for length, count in enumerate(counts, 1))
    return float(word_bytes + line_bytes * sum(counts) + backoff_bytes * sum(counts[:-1]))
