"""Replacing a file on Windows while it is mapped, as a loaded model is.

Windows lets such a file be renamed, if it was opened with FILE_SHARE_DELETE, but neither replaced
nor removed. So the old file stays for a while, as `NAME.*.replaced`.
"""

import ctypes
import errno
import glob
import os
import sys
import uuid
from contextlib import suppress

_GENERIC_READ = 0x80000000
_SHARE_READ_AND_DELETE = 0x1 | 0x4
_OPEN_EXISTING = 3


def open_renamable(path: str, _flags: int) -> int:
    """Open a file to read, as an `opener` for `open`. The default one does not allow renaming."""
    if sys.platform != "win32":
        raise NotImplementedError("Only Windows needs this.")
    import msvcrt
    from ctypes import wintypes

    create_file = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
    create_file.restype = wintypes.HANDLE
    access = wintypes.DWORD(_GENERIC_READ)
    handle = create_file(path, access, _SHARE_READ_AND_DELETE, None, _OPEN_EXISTING, 0, None)
    if handle == wintypes.HANDLE(-1).value:
        error = ctypes.WinError(ctypes.get_last_error())
        error.filename = path
        raise error
    return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)


def replace(source: str, target: str) -> None:
    """Do as `os.replace` does. The caller has made sure that the target is not a folder.

    A target that is in use is renamed, and a later call removes it once it is free.
    """
    try:
        os.replace(source, target)
    except PermissionError:
        if not os.access(target, os.W_OK):
            raise
        _replace_by_renaming(source, target)
    for earlier in glob.glob(f"{glob.escape(target)}.{'[0-9a-f]' * 8}.replaced"):
        with suppress(OSError):
            os.remove(earlier)


def _replace_by_renaming(source: str, target: str) -> None:
    renamed = f"{target}.{uuid.uuid4().hex[:8]}.replaced"
    try:
        os.rename(target, renamed)
    except PermissionError as error:
        cause = "Access is denied. If another program has the file open, close it"
        raise PermissionError(errno.EACCES, cause, target) from error
    try:
        os.rename(source, target)
    except BaseException:
        os.rename(renamed, target)
        raise
