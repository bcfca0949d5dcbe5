"""From what the user named (files, folders, globs, URLs, `-`) to a list of files."""

import errno
import glob
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from daskmaxent.errors import NO_ROOM, InputError, warn
from daskmaxent.storage import files

_GLOB = re.compile(r"[*?\[]")
COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_CORPUS_SUFFIXES = (".txt", ".tsv", ".csv", ".jsonl", ".parquet", *COMPRESSION_SUFFIXES)
_NOTES = re.compile(r"(^|[/\\])(README|LICEN[CS]E)(\.\w+)?$")
# What file managers, editors and table writers leave beside the data.
_CLUTTER = re.compile(
    r"\..*|~\$.*|.*~|__MACOSX|__pycache__|Thumbs\.db|desktop\.ini"
    r"|_SUCCESS|_metadata|_common_metadata|_temporary|_(started|committed)_\d+"
)


class InputFile(NamedTuple):
    path: str
    size: int | None
    """None for what only this process can read, and only once: a pipe, a download."""
    modified: int = 0
    """With the size, it tells a local file from another machine's file of the same name."""

    @classmethod
    def local(cls, path: str) -> "InputFile":
        status = os.stat(path)
        is_ours = path.startswith(("/dev/std", "/dev/fd/", "/proc/"))
        is_regular = stat.S_ISREG(status.st_mode) and not is_ours
        return cls(path, status.st_size if is_regular else None, int(status.st_mtime))


def display_name(path: str) -> str:
    return "standard input" if path == files.STANDARD_STREAM else path


def format_suffix(path: str) -> str:
    """The suffix under any compression suffix, in lower case: `.tsv` for `A.TSV.gz`."""
    path = path.partition("?")[0] if files.is_web(path) else path
    stem, suffix = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSION_SUFFIXES else suffix


def are_paths(strings: Sequence[str]) -> bool:
    """Whether a list of strings names files. If not, it holds sentences."""
    if not strings or not all(_exists(text) or _looks_like_path(text) for text in strings):
        return False
    # With a misspelt name among them, `find_files` says which.
    return any(_exists(text) or text.lower().endswith(_CORPUS_SUFFIXES) for text in strings)


def _exists(text: str) -> bool:
    # A sentence may begin with a web address; it is not ours to fetch.
    is_store = files.is_url(text) and not text.lower().startswith(("http", "ftp"))
    return is_store or os.path.exists(text)


def _looks_like_path(text: str) -> bool:
    if len(text.split()) == 1:
        return bool(re.search(r"[/\\]|\w\.\w{1,7}$", text)) or text.endswith(_CORPUS_SUFFIXES)
    return "/" in text and text.lower().endswith(_CORPUS_SUFFIXES)


def find_files(paths: Iterable[str | os.PathLike]) -> list[InputFile]:
    """Every file named, in the order given; within a folder or a glob, sorted by name."""
    named: list[InputFile] = []
    for path in map(files.without_file_scheme, map(os.fsdecode, paths)):
        if path == files.STANDARD_STREAM:
            found = [InputFile(path, None)]
        else:
            with explain_read_errors(path):
                found = _find_remote(path) if files.is_url(path) else _find_local(path)
        if not found:
            raise InputError(f"{path}: the folder holds no files. Name the corpus's files.")
        if notes := [file for file, *_ in found if file != path and _NOTES.search(file)]:
            warn(
                f"{notes[0]} is read as part of the corpus. To leave it out, name the files with "
                "a pattern such as '*.tsv'."
            )
        named += found
    return named


def _not_found(path: str) -> InputError:
    cause = "no file matches this pattern" if _GLOB.search(path) else "no such file or folder"
    return InputError(f"{path}: {cause}. Check the name.")


def _find_local(path: str) -> list[InputFile]:
    expanded = path if os.path.exists(path) else os.path.expanduser(path)
    if os.path.exists(expanded):
        return list(_walk(expanded, frozenset()))
    matches = sorted(glob.glob(expanded, recursive=True))
    if not matches:
        raise _not_found(path)
    # `**` matches a folder and its files too.
    return list(dict.fromkeys(file for match in matches for file in _walk(match, frozenset())))


def _walk(path: str, parents: frozenset[str]) -> Iterator[InputFile]:
    if not os.path.isdir(path):
        yield InputFile.local(path)  # a broken link fails now, not hours into the reading
    elif (real := os.path.realpath(path)) not in parents:
        names = sorted(name for name in os.listdir(path) if not _CLUTTER.fullmatch(name))
        _refuse_stored_data(path, names)
        for name in names:
            yield from _walk(os.path.join(path, name), parents | {real})


def _refuse_stored_data(folder: str, names: Sequence[str]) -> None:
    if "manifest.json" in names:
        raise InputError(
            f"{folder}: with its manifest.json this looks like a model or a prepared corpus, not "
            "text. Name the text files themselves, or match them with a pattern such as '*.txt'."
        )


def _find_remote(url: str) -> list[InputFile]:
    """A name that exists is no pattern, whatever its characters."""
    system, path = files.open_store(url)
    failure = None
    try:
        if files.is_file(url):
            return [InputFile(url, None if files.is_web(url) else system.size(path))]
    except OSError as error:  # A store may refuse the name of a folder or a pattern, yet list it.
        if files.is_web(url) and not _GLOB.search(path.partition("?")[0]):
            raise
        failure = error
    path = path.rstrip("/")
    is_pattern = _GLOB.search(path) and not system.exists(path)
    listings = {}
    with suppress(FileNotFoundError), files.naming(url):
        matches = sorted(system.glob(path)) if is_pattern else [path]
        listings = {match: system.find(match, detail=True) for match in matches}
    sizes: dict[str, int | None] = {}
    for match, listed in listings.items():
        inside = {file: file[len(match) :].split("/") for file in listed}
        _refuse_stored_data(url, [parts[-1] for parts in inside.values()])
        sizes |= {
            file: None if files.is_web(url) else listed[file].get("size")
            for file in sorted(inside, key=inside.__getitem__)
            if not file.endswith("/") and not any(map(_CLUTTER.fullmatch, inside[file]))
        }
    if not sizes:
        raise failure or _not_found(url)
    return [InputFile(system.unstrip_protocol(file), size) for file, size in sizes.items()]


@contextmanager
def explain_read_errors(path: str) -> Iterator[None]:
    """Turn a failure of the file system into a message that names the file."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except FileNotFoundError as error:
        raise _not_found(str(error.filename or path)) from error
    except Exception as error:
        # Each object store's client raises errors of its own.
        if not isinstance(error, OSError) and not files.is_url(path):
            raise
        number = getattr(error, "errno", None)
        if number in NO_ROOM:  # Of what is written meanwhile.
            raise
        cause = getattr(error, "strerror", None) or error
        is_busy = number == errno.EBUSY
        advice = "Try again later" if is_busy else "Check the name and your access to it"
        raise InputError(f"{display_name(path)}: cannot be read ({cause}). {advice}.") from error
