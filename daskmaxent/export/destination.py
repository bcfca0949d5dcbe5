"""Where an output and its scratch file go, and whether they fit there."""

import errno
import os
import shutil
import tempfile

from daskmaxent.runtime.budget import spelled_size
from daskmaxent.storage import files
from daskmaxent.storage.outputs import codec_of

_BEST_COMPRESSION = 5


class Destination:
    def __init__(self, name: str) -> None:
        self.name = name
        path = files.locate(name)
        self._codec = codec_of(path)
        folder = os.path.dirname(path)
        is_elsewhere = name == files.STANDARD_STREAM or files.is_url(path)
        is_special = os.path.exists(path) and not os.path.isfile(path)
        is_descriptor = folder in ("/dev", "/dev/fd") or folder.startswith("/proc/")
        is_file = os.path.isdir(folder) and not (is_elsewhere or is_special or is_descriptor)
        self._folder = folder if is_file else None
        self.scratch = self._folder or tempfile.gettempdir()

    @property
    def thread_bytes(self) -> int:
        """The memory of a thread that compresses."""
        return self._codec.thread_bytes if self._codec else 0

    def check_room(self, text_bytes: float, scratch_bytes: float) -> None:
        stored = text_bytes / (_BEST_COMPRESSION if self._codec else 1) if self._folder else 0
        needed, free = stored + scratch_bytes, shutil.disk_usage(self.scratch).free
        if needed > free:
            cause = f"The output needs about {spelled_size(needed)} here"
            if scratch_bytes:
                cause += f", {spelled_size(scratch_bytes)} of it for a scratch file"
            cause += f", and {spelled_size(free)} is free"
            cause += "" if self._folder else " (TMPDIR chooses the folder)"
            raise OSError(errno.ENOSPC, cause, self.scratch)
