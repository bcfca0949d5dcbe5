"""Finding the files that the user named: as files, folders, globs, URLs or `-`."""

import errno
import glob
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from daskmaxent.errors import DISK_FULL_ERRNOS, InputError, warn
from daskmaxent.storage import files

_GLOB = re.compile(r"[*?\[]")
COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_CORPUS_SUFFIXES = (".txt", ".tsv", ".csv", ".jsonl", ".parquet", *COMPRESSION_SUFFIXES)
_README_OR_LICENCE = re.compile(r"(^|[/\\])(README|LICEN[CS]E)(\.\w+)?$")
# File managers, editors and table writers leave these beside the data.
_IGNORED_NAME = re.compile(
    r"\..*|~\$.*|.*~|__MACOSX|__pycache__|Thumbs\.db|desktop\.ini"
    r"|_SUCCESS|_metadata|_common_metadata|_temporary|_(started|committed)_\d+"
)


class InputFile(NamedTuple):
    path: str
    size: int | None
    """This is None for a pipe or a download, which only this process can read, and only once."""
    modified: int = 0
    """The time and the size tell a local file from another machine's file of the same name."""
    copy: str | None = None
    """A local file that is read in its place, so that a pipe can be read twice."""

    @classmethod
    def local(cls, path: str) -> "InputFile":
        status = os.stat(path)
        is_per_process = path.startswith(("/dev/std", "/dev/fd/", "/proc/"))
        is_regular = stat.S_ISREG(status.st_mode) and not is_per_process
        return cls(path, status.st_size if is_regular else None, int(status.st_mtime))

    @property
    def readable_path(self) -> str:
        return self.copy or self.path


def display_name(path: str) -> str:
    return "standard input" if path == files.STANDARD_STREAM else path


def format_suffix(path: str) -> str:
    """Return the suffix under any compression suffix, in lower case: `.tsv` for `A.TSV.gz`."""
    path = path.partition("?")[0] if files.is_web(path) else path
    stem, suffix = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSION_SUFFIXES else suffix


def are_paths(strings: Sequence[str]) -> bool:
    """Return whether a list of strings names files. If not, it holds sentences."""
    if not strings or not all(_may_exist(text) or _looks_like_path(text) for text in strings):
        return False
    # With a misspelt name among them, `find_files` says which.
    return any(_may_exist(text) or text.lower().endswith(_CORPUS_SUFFIXES) for text in strings)


def _may_exist(text: str) -> bool:
    # A sentence may begin with a web address, which must not be fetched.
    is_store = files.is_url(text) and not text.lower().startswith(("http", "ftp"))
    return is_store or os.path.exists(text)


def _looks_like_path(text: str) -> bool:
    if len(text.split()) == 1:
        return bool(re.search(r"[/\\]|\w\.\w{1,7}$", text)) or text.endswith(_CORPUS_SUFFIXES)
    return "/" in text and text.lower().endswith(_CORPUS_SUFFIXES)


def find_files(paths: Iterable[str | os.PathLike]) -> list[InputFile]:
    """Return the files in the order given. Those of a folder or a glob are sorted by name."""
    inputs: list[InputFile] = []
    for path_like in paths:
        path = files.without_file_scheme(os.fsdecode(path_like))
        if path == files.STANDARD_STREAM:
            inputs.append(InputFile(path, None))
            continue
        with explain_read_errors(path):
            matches = _find_remote(path) if files.is_url(path) else _find_local(path)
        if not matches:
            raise InputError(f"{path}: the folder holds no files. Name the corpus's files.")
        inner_paths = (file.path for file in matches if file.path != path)
        if readme := next(filter(_README_OR_LICENCE.search, inner_paths), None):
            warn(
                f"{readme} is read as part of the corpus. To leave it out, name the files with "
                "a pattern such as '*.tsv'."
            )
        inputs += matches
    return inputs


def _not_found_error(path: str) -> InputError:
    cause = "no file matches this pattern" if _GLOB.search(path) else "no such file or folder"
    return InputError(f"{path}: {cause}. Check the name.")


def _find_local(path: str) -> list[InputFile]:
    expanded = path if os.path.exists(path) else os.path.expanduser(path)
    if os.path.exists(expanded):
        return list(_walk(expanded))
    matches = sorted(glob.glob(expanded, recursive=True))
    if not matches:
        raise _not_found_error(path)
    walked = (file for match in matches for file in _walk(match))
    return list(dict.fromkeys(walked))  # `**` matches a folder and its files too, so files repeat.


def _walk(path: str, ancestors: frozenset[str] = frozenset()) -> Iterator[InputFile]:
    if not os.path.isdir(path):
        yield InputFile.local(path)  # A broken link fails here, not hours into the reading.
        return
    real_path = os.path.realpath(path)
    if real_path not in ancestors:  # A link may lead back up the tree.
        names = sorted(name for name in os.listdir(path) if not _IGNORED_NAME.fullmatch(name))
        _refuse_stored_data(path, names)
        for name in names:
            yield from _walk(os.path.join(path, name), ancestors | {real_path})


def _refuse_stored_data(folder: str, names: Sequence[str]) -> None:
    if "manifest.json" in names:
        raise InputError(
            f"{folder}: with its manifest.json this looks like a model or a prepared corpus, not "
            "text. Name the text files themselves, or match them with a pattern such as '*.txt'."
        )


def _find_remote(url: str) -> list[InputFile]:
    """A name that exists is not taken for a glob, whatever its characters."""
    store, path = files.open_store(url)
    failure = None
    try:
        if files.is_file(url):
            return [InputFile(url, None if files.is_web(url) else store.size(path))]
    except OSError as error:  # A store may refuse the name of a folder or a pattern, yet list it.
        if files.is_web(url) and not _GLOB.search(path.partition("?")[0]):
            raise
        failure = error
    path = path.rstrip("/")
    is_pattern = _GLOB.search(path) and not store.exists(path)
    listings = {}
    with suppress(FileNotFoundError), files.explain_store_errors(url):
        matches = sorted(store.glob(path)) if is_pattern else [path]
        listings = {match: store.find(match, detail=True) for match in matches}
    sizes: dict[str, int | None] = {}
    for match, listing in listings.items():
        relative_parts = {file: file[len(match) :].split("/") for file in listing}
        _refuse_stored_data(url, [parts[-1] for parts in relative_parts.values()])
        for file in sorted(listing, key=relative_parts.__getitem__):
            is_ignored = any(map(_IGNORED_NAME.fullmatch, relative_parts[file]))
            if not is_ignored and not file.endswith("/"):
                sizes[file] = None if files.is_web(url) else listing[file].get("size")
    if not sizes:
        raise failure or _not_found_error(url)
    return [InputFile(store.unstrip_protocol(file), size) for file, size in sizes.items()]


@contextmanager
def explain_read_errors(path: str) -> Iterator[None]:
    """Turn a failure of the file system into a message that names the file."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except FileNotFoundError as error:
        raise _not_found_error(str(error.filename or path)) from error
    except Exception as error:
        # An object store's client may raise an error of any type.
        if not isinstance(error, OSError) and not files.is_url(path):
            raise
        number = getattr(error, "errno", None)
        if number in DISK_FULL_ERRNOS:  # That concerns what is written meanwhile, not this file.
            raise
        cause = getattr(error, "strerror", None) or error
        is_busy = number == errno.EBUSY
        advice = "Try again later" if is_busy else "Check the name and your access to it"
        raise InputError(f"{display_name(path)}: cannot be read ({cause}). {advice}.") from error
