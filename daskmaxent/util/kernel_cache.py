"""Using numba's disk cache so that damaged, read-only or unwritable files cannot stop a run.

numba runs whatever it finds there, so a kernel's files are loaded only if they match a checksum
that we keep beside them. It also ignores a folder that it cannot write, so we point it to the
kernels of a read-only installation.
"""

import functools
import inspect
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

from daskmaxent.errors import warn

_LOCATOR_SETTING = "CACHE_LOCATOR_CLASSES"
"""numba has this setting from 0.62 on. Before that, it reads only folders that it can write."""

if hasattr(caching, "InTreeCacheLocator"):

    class InstalledLocator(caching.InTreeCacheLocator):
        """The `__pycache__` beside the kernel's source, even if it is read-only."""

        def ensure_cache_path(self) -> None:
            pass


class _CacheEntry:
    """One kernel's files in one folder. numba names them after its `__qualname__`: see `jit.py`."""

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        module = Path(inspect.getfile(function)).stem
        self._folder = Path(dispatcher.stats.cache_path)
        self._kernel_prefix = f"{module}.{function.__name__}"
        self._version_prefix = f"{module}.{function.__qualname__}"
        self._checksum_file = self._folder / f"{self._version_prefix}.crc32"

    def is_intact(self) -> bool:
        try:
            return self._checksum_file.read_bytes() == self._checksum()
        except OSError:
            return False

    def write_checksum(self) -> None:
        self._checksum_file.write_bytes(self._checksum())

    def remove(self) -> None:
        """Remove the files of every version of the kernel."""
        for path in self._files(f"{self._kernel_prefix}.", f"{self._kernel_prefix}-"):
            if path.suffix in (".nbi", ".nbc", ".crc32"):
                path.unlink(missing_ok=True)

    def _checksum(self) -> bytes:
        crc32 = 0
        for path in self._files(f"{self._version_prefix}-"):
            if path.suffix in (".nbi", ".nbc"):
                crc32 = zlib.crc32(path.read_bytes(), crc32)
        return b"%08x" % crc32

    def _files(self, *prefixes: str) -> list[Path]:
        names = sorted(os.listdir(self._folder))
        return [self._folder / name for name in names if name.startswith(prefixes)]


class _InstalledCacheMissError(Exception):
    """The installation's kernel is for another processor, Python or numba."""


def load_or_compile(
    function: Any, signature: Any, options: dict[str, Any], on_compile: Callable[[], None]
) -> Any:
    """Return numba's dispatcher from the installation, from a writable cache, or uncached.

    It changes a setting of numba's for a moment, so only one thread may call it at a time.
    """
    dispatcher = _load_installed(function, signature, options)
    if dispatcher is None:
        dispatcher = _load_or_compile_cached(function, signature, options, on_compile)
    if dispatcher is None:
        dispatcher = numba.njit(**options)(function)
        _compile(dispatcher, signature, on_compile)
    return dispatcher


def _load_installed(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    def give_up() -> None:  # numba starts to compile only if the cache has missed.
        raise _InstalledCacheMissError

    if not hasattr(numba.config, _LOCATOR_SETTING):
        return None
    usual_locators = getattr(numba.config, _LOCATOR_SETTING)
    setattr(numba.config, _LOCATOR_SETTING, f"{__name__}.InstalledLocator")
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    finally:
        setattr(numba.config, _LOCATOR_SETTING, usual_locators)
    if _CacheEntry(dispatcher).is_intact():
        with suppress(_InstalledCacheMissError, OSError):
            _compile(dispatcher, signature, give_up)
            return dispatcher
    return None


def _load_or_compile_cached(
    function: Any, signature: Any, options: dict[str, Any], on_compile: Callable[[], None]
) -> Any:
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        _warn_once("no folder for them can be written")
        return None
    entry = _CacheEntry(dispatcher)
    try:
        if not entry.is_intact():
            entry.remove()
        _compile(dispatcher, signature, on_compile)
        if dispatcher.stats.cache_misses:
            entry.write_checksum()
    except OSError as error:
        _warn_once(str(error.strerror))
    # If only the saving failed, the kernel is ready all the same.
    return dispatcher if dispatcher.signatures else None


def _compile(dispatcher: Any, signature: Any, on_miss: Callable[[], None]) -> None:
    class MissListener(event.Listener):
        def on_start(self, start: Any) -> None:
            if start.data["dispatcher"] is dispatcher:  # It hears every thread's compilations.
                on_miss()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", MissListener()):
        dispatcher.compile(signature)


@functools.cache
def _warn_once(cause: str) -> None:
    warn(
        f"The compiled kernels cannot be saved ({cause}), so each run compiles them. Set "
        "NUMBA_CACHE_DIR to a folder with room.",
        RuntimeWarning,
    )
