"""Whole-file operations on a local path or a URL. A written file appears whole or not at all."""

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


def _remote(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        # Other processes write here too, so a cached listing would be stale.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{url}: cannot open this kind of URL ({error}). For S3, install daskmaxent[s3]."
        ) from error


def exists(path: str) -> bool:
    if is_url(path):
        system, key = _remote(path)
        return bool(system.exists(key))
    return os.path.exists(path)


def is_file(path: str) -> bool:
    if is_url(path):
        system, key = _remote(path)
        return bool(system.isfile(key))
    return os.path.isfile(path)


def names_in(folder: str) -> list[str]:
    """The names in a folder; none if there is no such folder."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            return sorted(os.listdir(folder))
        system, key = _remote(folder)
        entries = (entry.rstrip("/") for entry in system.ls(key, detail=False))
        return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != key)
    return []


def read(path: str, start: int = 0, size: int | None = None) -> bytes:
    if is_url(path):
        system, key = _remote(path)
        if size is None:
            return bytes(system.cat_file(key))
        return bytes(system.cat_file(key, start=start, end=start + size)) if size else b""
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
        upload = system.open(key, "wb", autocommit=False)
        try:
            with upload:
                yield upload
        except BaseException:
            upload.discard()
            raise
        upload.commit()
        return
    unfinished = f"{path}.{uuid.uuid4().hex[:8]}.unfinished"
    try:
        with open(unfinished, "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(unfinished, path)
    except BaseException as error:
        with suppress(OSError):
            os.remove(unfinished)
        if isinstance(error, OSError) and error.errno and error.filename in (None, unfinished):
            raise OSError(error.errno, error.strerror, path) from error
        raise


def write(path: str, *parts: Any, durable: bool = False) -> None:
    """Write buffers one after another."""
    with writing(path, durable) as file:
        for part in parts:
            file.write(memoryview(part))


def remove(path: str) -> None:
    """Remove a file or a folder with all in it, as far as that is possible."""
    with suppress(OSError):
        if is_url(path):
            system, key = _remote(path)
            system.rm(key, recursive=True)
        elif os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            os.remove(path)


def remove_if_empty(folder: str) -> None:
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)
