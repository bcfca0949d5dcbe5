"""Whole-file operations on a local path or a URL. A written file appears whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from daskmaxent.errors import InputError

PathLike = str | os.PathLike[str]


def is_url(path: str) -> bool:
    return "://" in path


def locate(path: PathLike) -> str:
    """A spelling of the path that means the same in a worker with another working directory."""
    text = os.fspath(path)
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def join(folder: str, *names: str) -> str:
    return "/".join((folder, *names)) if is_url(folder) else os.path.join(folder, *names)


@contextmanager
def _naming(url: str) -> Iterator[None]:
    """A store's errors are of many kinds, and do not say which object they concern."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, "No such object or bucket", url) from error
    except MemoryError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        number = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
        advice = "The store's endpoint and credentials come from each process's environment"
        raise OSError(number, f"{cause.rstrip('.')}. {advice}", url) from error


def _ask(url: str, method: str, *args: Any, **options: Any) -> Any:
    system, key = _remote(url)
    with _naming(url):
        return getattr(system, method)(key, *args, **options)


def _remote(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        # Other processes write here too, so a cached listing would be stale.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{url}: cannot open this kind of URL ({error}). For S3, install daskmaxent[s3]."
        ) from error


def _remote_kind(url: str) -> str | None:
    """fsspec's own `exists` and `isfile` take a store that is down for a missing file."""
    try:
        return str(_ask(url, "info")["type"])
    except FileNotFoundError:
        return None


def exists(path: str) -> bool:
    return _remote_kind(path) is not None if is_url(path) else os.path.exists(path)


def is_file(path: str) -> bool:
    return _remote_kind(path) == "file" if is_url(path) else os.path.isfile(path)


def names_in(folder: str) -> list[str]:
    """The names in a folder; none if there is no such folder."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            return sorted(os.listdir(folder))
        _, key = _remote(folder)
        entries = (entry.rstrip("/") for entry in _ask(folder, "ls", detail=False))
        return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != key)
    return []


def read(path: str, start: int = 0, size: int | None = None) -> bytes:
    if is_url(path):
        if size is None:
            return bytes(_ask(path, "cat_file", start=start or None))
        return bytes(_ask(path, "cat_file", start=start, end=start + size)) if size else b""
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


def make_folder(folder: str) -> None:
    if not is_url(folder):
        os.makedirs(folder, exist_ok=True)


@contextmanager
def writing(path: PathLike, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the path's place once it is complete. Its folder must exist."""
    path = os.fspath(path)
    if is_url(path):
        system, key = _remote(path)
        with _naming(path):
            upload = system.open(key, "wb", autocommit=False)
        try:
            yield upload
            with _naming(path):
                upload.close()
                upload.commit()
        except BaseException:
            with suppress(Exception):  # The first failure is the one to report.
                upload.close()
                upload.discard()
            raise
        return
    unfinished = f"{path}.{uuid.uuid4().hex[:8]}.unfinished"
    try:
        with open(unfinished, "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(unfinished, path)
        if durable:
            _sync_folder(os.path.dirname(path) or ".")
    except BaseException as error:
        with suppress(OSError):
            os.remove(unfinished)
        if isinstance(error, OSError) and error.errno and error.filename in (None, unfinished):
            raise OSError(error.errno, error.strerror, path) from error
        raise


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
    if is_url(path):  # One request, where an upload in parts takes three.
        _ask(path, "pipe_file", b"".join(parts))
        return
    with writing(path, durable) as file:
        for part in parts:
            file.write(memoryview(part))


def remove(path: str) -> None:
    """Remove a file or a folder with all in it, as far as that is possible."""
    with suppress(OSError):
        if is_url(path):
            _ask(path, "rm", recursive=True)
        elif os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            os.remove(path)


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)
