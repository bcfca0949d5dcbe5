"""Operations on a local path or a URL. A written file appears whole or not at all.

A *store* is anything that fsspec reaches by URL, such as S3 or a web server. A path here is never
a glob, so we avoid fsspec's `rm`, `cat`, `get` and `copy`, which would take it for one.
"""

import errno
import io
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from typing import IO, Any, cast
from urllib.parse import unquote

from daskmaxent.errors import InputError
from daskmaxent.storage import windows
from daskmaxent.storage.s3.outage import StoreDownError
from daskmaxent.storage.uploads import Upload

PathLike = str | os.PathLike[str]
STANDARD_STREAM = "-"
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+:]+://\S")
_FILE_URL = re.compile(r"file:(//(localhost(?=/))?|(?=/))", re.IGNORECASE)
_DRIVE = re.compile(r"/?([A-Za-z])(?::|\||%3[Aa])(?=[/\\]|$)")
_MIN_EARLY_SYNC_BYTES = 8 << 20
_DESCRIPTOR_PATH = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")
_TIMEOUT_SECONDS = 300
_IS_WINDOWS = sys.platform == "win32"


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def _is_s3(path: str) -> bool:
    return path.startswith(("s3://", "s3a://"))


def without_file_scheme(path: str) -> str:
    """Turn a file:// URL into its path. People paste paths into one without escaping them."""
    scheme = _FILE_URL.match(path)
    if not scheme:
        return path
    pasted = path[scheme.end() :]
    if _IS_WINDOWS:
        pasted = _windows_path(pasted)
    return pasted if os.path.exists(pasted) else unquote(pasted)


def _windows_path(url_path: str) -> str:
    """Convert what follows `file://`, where a drive comes after a slash and a server first."""
    if drive := _DRIVE.match(url_path):
        return f"{drive[1]}:{url_path[drive.end() :]}"
    return url_path if url_path.startswith(("/", "\\", ".")) else f"//{url_path}"


def absolute_path(path: PathLike) -> str:
    """Return a path that means the same in a worker with another working directory."""
    text = without_file_scheme(os.fspath(path))
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def is_root(path: str) -> bool:
    """Return whether a name beside this one would be in another bucket or file system."""
    return "/" not in path.partition("://")[2] if is_url(path) else os.path.ismount(path)


def join(folder: str, *names: str) -> str:
    return "/".join((folder, *names)) if is_url(folder) else os.path.join(folder, *names)


@contextmanager
def explain_store_errors(url: str) -> Iterator[None]:
    """Turn a store's errors, which have many types and name no object, into `OSError`s."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise (_web_error(url, error) if is_web(url) else _store_error(url, error)) from error


def _store_error(url: str, error: BaseException) -> OSError:
    if isinstance(error, StoreDownError):
        return StoreDownError(error.errno, error.strerror, url)
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, "No such object or bucket", url)
    number = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
    advice = "The store's endpoint and credentials come from each process's environment"
    return OSError(number, f"{_describe_error(error)}. {advice}", url)


def _web_error(url: str, error: BaseException) -> OSError:
    from aiohttp import ClientHttpProxyError, ClientResponseError

    # fsspec calls every failed request a missing file, with the true error as its cause.
    if isinstance(error, FileNotFoundError) and error.__cause__:
        error = error.__cause__
    status = error.status if isinstance(error, ClientResponseError) else None
    if isinstance(error, FileNotFoundError) or status in (404, 410):
        return FileNotFoundError(errno.ENOENT, "No such file on the server", url)
    if not isinstance(error, ClientResponseError) or not status:
        cause = str(error) or _describe_error(error)
        return OSError(errno.EIO, f"the request failed: {cause}", url)
    peer = "proxy" if isinstance(error, ClientHttpProxyError) else "server"
    number = errno.EBUSY if status >= 500 or status in (408, 429) else errno.EIO
    return OSError(number, f"the {peer} answered {status} {error.message}", url)


def _describe_error(error: BaseException) -> str:
    cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
    return cause.rstrip(".: ")


def _call_store(url: str, method: str, *args: Any, **options: Any) -> Any:
    store, key = open_store(url)
    with explain_store_errors(url):
        return getattr(store, method)(key, *args, **options)


def open_store(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path within it."""
    import fsspec

    # Other processes write here too, so a cached listing would be stale.
    options: dict[str, Any] = {"use_listings_cache": False}
    try:
        if _is_s3(url):
            from daskmaxent.storage.s3.client import open_s3

            return open_s3(url, **options)
        if is_web(url):  # By default a whole download must end within five minutes.
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(sock_connect=_TIMEOUT_SECONDS, sock_read=_TIMEOUT_SECONDS)
            # `trust_env` lets the environment name a proxy.
            options["client_kwargs"] = {"timeout": timeout, "trust_env": True}
        return fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{url}: cannot open this kind of URL ({error}). For S3, install daskmaxent[s3]."
        ) from error


def _remote_type(url: str) -> str | None:
    """Return "file", "directory" or None. fsspec's `exists` takes an outage for absence."""
    try:
        return str(_call_store(url, "info")["type"])
    except FileNotFoundError:
        return None


def exists(path: str) -> bool:
    return _remote_type(path) is not None if is_url(path) else os.path.exists(path)


def is_file(path: str) -> bool:
    return _remote_type(path) == "file" if is_url(path) else os.path.isfile(path)


def list_folder(folder: str) -> list[str]:
    """Return the sorted names in a folder. A missing folder has none."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            return sorted(os.listdir(folder))
        _, key = open_store(folder)
        entries = (entry.rstrip("/") for entry in _call_store(folder, "ls", detail=False))
        return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != key)
    return []


def read(path: str, start: int = 0, size: int | None = None) -> bytes:
    if is_url(path):
        if size is None:
            return bytes(_call_store(path, "cat_file", start=start or None))
        return bytes(_call_store(path, "cat_file", start=start, end=start + size)) if size else b""
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


class _ResponseBody(io.RawIOBase):
    """Lets `io.BufferedReader` read an HTTP response, which comes in pieces of any size."""

    def __init__(self, body: Any) -> None:
        self._body = body

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._body.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def open_to_read(path: str) -> Iterator[IO[bytes]]:
    """Open a file, a URL or standard input, to be read from start to end."""
    if path == STANDARD_STREAM:
        yield sys.stdin.buffer
    elif is_web(path):
        # It is one request, since many servers take no ranges.
        with closing(_call_store(path, "open", "rb", block_size=0)) as body:
            yield io.BufferedReader(_ResponseBody(body))
    elif is_url(path):
        store, key = open_store(path)
        with store.open(key, "rb", block_size=8 << 20) as file:
            yield file
    else:
        with open(path, "rb", opener=windows.open_renamable if _IS_WINDOWS else None) as file:
            yield file


def make_folder(folder: str) -> None:
    if not is_url(folder):
        os.makedirs(folder, exist_ok=True)


def check_disk_space(path: str, needed_bytes: float, what: str, advice: str) -> None:
    """Refuse to begin what cannot fit on a local disk. The path need not exist yet."""
    if is_url(path):
        return
    existing = os.path.abspath(path)
    while not os.path.exists(existing):
        existing = os.path.dirname(existing)
    total, _, free = shutil.disk_usage(existing)
    if total and free < needed_bytes:  # Some network file systems report no size.
        sizes = f"at least {needed_bytes / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB are free"
        cause = f"No space left on device: {what} needs {sizes}. {advice}"
        raise OSError(errno.ENOSPC, cause, path)


def atomic_writer(
    path: PathLike, durable: bool = False, expected_bytes: float = 0
) -> AbstractContextManager[IO[bytes]]:
    """Open a file that replaces the path once it is complete. Its folder must exist.

    A `durable` file outlasts a power cut. `expected_bytes` sizes the parts of an upload.
    """
    path = os.fspath(path)
    if is_url(path):
        return _upload_then_commit(path, expected_bytes)
    if _DESCRIPTOR_PATH.fullmatch(path) or (os.path.exists(path) and not os.path.isfile(path)):
        return open(path, "ab")  # A pipe or a device must not be replaced.
    return _write_then_rename(path, durable)


@contextmanager
def _upload_then_commit(url: str, expected_bytes: float) -> Iterator[IO[bytes]]:
    upload = Upload(*open_store(url), expected_bytes, partial(explain_store_errors, url))
    try:
        yield cast(IO[bytes], upload)
        upload.commit()
    except BaseException:
        upload.discard()
        raise


@contextmanager
def _write_then_rename(path: str, durable: bool) -> Iterator[IO[bytes]]:
    unfinished = f"{path}.{uuid.uuid4().hex[:8]}.unfinished"
    try:
        with open(unfinished, "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        replace = windows.replace if _IS_WINDOWS else os.replace
        replace(unfinished, path)
        if durable:
            _sync_folder(os.path.dirname(path) or ".")
    except BaseException as error:
        with suppress(OSError):
            os.remove(unfinished)
        if isinstance(error, OSError) and error.errno and error.filename in (None, unfinished):
            raise OSError(error.errno, error.strerror, path) from error
        raise


def start_sync(path: str) -> None:
    """Start to flush a large, newly written file to the disk, without waiting for it."""
    if not is_url(path) and hasattr(os, "posix_fadvise"):
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > _MIN_EARLY_SYNC_BYTES:
                # Linux starts writing, and keeps the pages since they are not yet written.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def sync(folder: str, names: Iterable[str]) -> None:
    """Make these files of a folder outlast a power cut."""
    if is_url(folder):
        return
    for path in (os.path.join(folder, name) for name in names):
        with open(path, "rb+") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:  # Some file systems report a full disk only now.
                raise OSError(error.errno, error.strerror, path) from error
    _sync_folder(folder)


def _sync_folder(folder: str) -> None:
    """Make a new name outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(path: str, *parts: Any, durable: bool = False) -> None:
    """Write buffers one after another."""
    if is_url(path):
        _call_store(path, "pipe_file", b"".join(parts))
        return
    with atomic_writer(path, durable) as file:
        for part in parts:
            file.write(memoryview(part))


def remove(path: str) -> None:
    """Remove a file or a folder with all in it, as far as that is possible."""
    with suppress(OSError):
        if _is_s3(path):
            _call_store(path, "remove_all")
        elif is_url(path):
            store, _ = open_store(path)
            with explain_store_errors(path), ThreadPoolExecutor(16) as threads:
                list(threads.map(store.rm_file, _call_store(path, "find")))
        elif os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            os.remove(path)


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)
