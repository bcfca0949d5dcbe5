"""A stored folder: Parquet files and a JSON manifest with a format version.

    manifest.json           kind, version, description, and each file's size and checksum
    data-<random>/*.parquet

The manifest is written last, in one step, and names its own data folder. That makes replacement
atomic without renaming a folder, which an object store cannot do. Until its manifest is written,
which *publishes* it, a data folder is a *draft*. An earlier one is removed only afterwards.

The manifest's `kind` is "daskmaxent" and a space before the type's name. Its own `crc32` is that of
all its other entries, as `json.dumps` writes them with sorted keys.
"""

import json
import platform
import re
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple, Self

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, from_parquet, write_parquet
from daskmaxent.storage.s3.outage import StoreDownError
from daskmaxent.storage.scratch import TempBuffer, explain_full_disk

Json = dict[str, Any]
FolderContent = tuple[dict[str, Columns], Json]
"""Tables for a folder, and entries for its manifest."""
RemoveFn = Callable[[str], object]
MANIFEST = "manifest.json"
SHARED_PATH_ADVICE = (
    "Put it on a file system that every worker mounts at the same path, or on s3://."
)
INNER_WORK_DIR = "daskmaxent.work"
"""The work folder goes inside an output that is the root of a bucket or a file system."""
_GENERATED_NAME = re.compile(r"data-[0-9a-f]{16}|manifest\.json\.[0-9a-f]{8}\.unfinished")
"""Matches a data folder, or a manifest that was being written."""


class FolderType(NamedTuple):
    """What a folder holds: a model, a prepared corpus or a checkpoint."""

    name: str
    version: int
    """The format version that is written, which is the newest that can be read."""
    remedy: str
    """Tells the user what to do if such a folder is damaged."""

    @property
    def tag(self) -> str:
        return f"daskmaxent {self.name}"

    def damaged_error(self, path: str, cause: str) -> InputError:
        return InputError(f"The {self.name} {path} is damaged: {cause}. {self.remedy}")


class FileInfo(NamedTuple):
    """The manifest's entry for one table."""

    name: str
    size: int
    crc32: int


@dataclass(frozen=True)
class Folder:
    """A stored folder that is open for reading."""

    path: str
    type: FolderType
    version: int
    data_folder: str
    """The name of the data folder. It is random, so it also identifies the content."""
    file_infos: dict[str, FileInfo]
    description: Json

    @classmethod
    def open(cls, path: files.PathLike, folder_type: FolderType) -> Self:
        path = files.absolute_path(path)
        wrong_path = f"{path} is not a {folder_type.name}"
        if not has_manifest(path):
            if files.exists(path):
                raise InputError(f"{wrong_path}: it has no {MANIFEST}. Check the path.")
            raise InputError(f"{wrong_path}: there is no such folder or file. Check the path.")
        try:
            manifest = json.loads(_read_manifest(path))
            tag = manifest["kind"]
            version = manifest["format_version"]
            is_newer = version > folder_type.version
        except (ValueError, KeyError, TypeError) as error:
            cause = f"{MANIFEST} cannot be read ({error})"
            raise folder_type.damaged_error(path, cause) from error
        if tag != folder_type.tag:
            raise InputError(f"{wrong_path}: it is a {tag}. Check the path.")
        if is_newer:
            raise InputError(
                f"{path} has format version {version}, newer than this daskmaxent reads "
                f"({folder_type.version}). Upgrade daskmaxent."
            )
        if manifest.get("crc32") != _manifest_checksum(manifest):
            raise folder_type.damaged_error(path, f"{MANIFEST} does not match its checksum")
        infos = {name: FileInfo(name, **entry) for name, entry in manifest["tables"].items()}
        return cls(path, folder_type, version, manifest["data"], infos, manifest["description"])

    def read(self, name: str) -> Columns:
        return from_parquet(self.verified_bytes(name))

    def verified_bytes(self, name: str) -> bytes:
        """Return a table's Parquet file, after checking its size and checksum."""
        info = self.file_infos[name]
        content = self._read_bytes(name)
        if len(content) < info.size:
            raise self._table_error(name, f"is truncated ({len(content)} of {info.size} bytes)")
        if zlib.crc32(content) != info.crc32:
            raise self._table_error(name, "does not match its checksum")
        return content

    def _read_bytes(self, name: str) -> bytes:
        try:
            return files.read(files.join(self.path, f"{self.data_folder}/{name}.parquet"))
        except FileNotFoundError as error:
            if not has_manifest(self.path):
                raise InputError(
                    f"The machine {platform.node()} cannot see the {self.type.name} {self.path}. "
                    f"Has it been moved or removed? {SHARED_PATH_ADVICE}"
                ) from error
            Folder.open(self.path, self.type).check_not_replaced(self.data_folder)
            raise self._table_error(name, "is missing") from error

    def _table_error(self, name: str, problem: str) -> InputError:
        return self.type.damaged_error(self.path, f"{self.data_folder}/{name}.parquet {problem}")

    @property
    def size(self) -> int:
        return sum(info.size for info in self.file_infos.values())

    def snapshot(self) -> "FolderSnapshot":
        buffer = TempBuffer(self.size, f"a copy of {self.path}")
        starts = {}
        with explain_full_disk():
            for name in self.file_infos:
                starts[name] = buffer.file.tell()
                buffer.file.write(self.verified_bytes(name))
            return FolderSnapshot(**vars(self), content=memoryview(buffer.data()), starts=starts)

    def with_only(self, name: str) -> Self:
        """Return a folder that can read just one table, and is small enough to send to a task."""
        return replace(self, file_infos={name: self.file_infos[name]}, description={})

    def draft(self) -> "Draft":
        """Return a draft that adds tables to this folder's data."""
        return Draft(self.path, self.type, self.data_folder, durable=True)

    def check_not_replaced(self, expected_data: str) -> None:
        """Raise an error unless the data folder is the one that the caller opened earlier."""
        if expected_data != self.data_folder:
            raise self.replaced_error()

    def replaced_error(self) -> InputError:
        return InputError(
            f"The {self.type.name} {self.path} was replaced after it was opened. Load it "
            "again; to keep both, give the new one another path."
        )


@dataclass(frozen=True)
class FolderSnapshot(Folder):
    """A copy of a folder's tables in one buffer. It outlasts the folder."""

    content: memoryview
    starts: dict[str, int]

    def _read_bytes(self, name: str) -> bytes:
        return bytes(self.content[self.starts[name] :][: self.file_infos[name].size])


@dataclass
class _ChecksumWriter:
    file: IO[bytes]
    size: int = 0
    crc32: int = 0
    closed: bool = False  # pyarrow asks this of a file.

    def write(self, data: bytes) -> None:
        self.file.write(data)
        self.size += len(data)
        self.crc32 = zlib.crc32(data, self.crc32)


@dataclass(frozen=True)
class Draft:
    """A folder being written. Any process that sees the path may add tables."""

    path: str
    type: FolderType
    data_folder: str
    durable: bool
    """Whether the folder is to outlast a power cut, once it is published."""

    @classmethod
    def begin(cls, path: str, folder_type: FolderType, durable: bool) -> Self:
        draft = cls(path, folder_type, f"data-{uuid.uuid4().hex[:16]}", durable)
        files.make_folder(files.join(path, draft.data_folder))
        return draft

    def write(self, name: str, columns: Mapping[str, Any]) -> FileInfo:
        path = files.join(self.path, self.data_folder, f"{name}.parquet")
        with files.atomic_writer(path) as file:
            writer = _ChecksumWriter(file)
            write_parquet(columns, writer)
        if self.durable:  # The task goes on meanwhile, and `publish` has little to wait for.
            files.start_sync(path)
        return FileInfo(name, writer.size, writer.crc32)

    def write_all(self, tables: Mapping[str, Columns]) -> list[FileInfo]:
        return [self.write(name, table) for name, table in tables.items()]

    def unpublished(self, file_infos: list[FileInfo]) -> Folder:
        """Return a folder that reads the tables written so far."""
        by_name = {info.name: info for info in file_infos}
        return Folder(self.path, self.type, self.type.version, self.data_folder, by_name, {})

    def publish(
        self,
        file_infos: list[FileInfo],
        description: Mapping[str, Any],
        remove: RemoveFn = files.remove,
    ) -> None:
        """Make the draft the folder's content, then remove what it replaces."""
        manifest = {
            "kind": self.type.tag,
            "format_version": self.type.version,
            "data": self.data_folder,
            "description": description,
            "tables": {info.name: {"size": info.size, "crc32": info.crc32} for info in file_infos},
        }
        manifest["crc32"] = _manifest_checksum(manifest)
        text = json.dumps(manifest, indent=1, allow_nan=False) + "\n"
        data_path = files.join(self.path, self.data_folder)
        table_files = {f"{info.name}.parquet" for info in file_infos}
        if self.durable:
            files.sync(data_path, table_files)
        files.write(files.join(self.path, MANIFEST), text.encode(), durable=self.durable)
        _remove_generated(self.path, keep=self.data_folder, remove=remove)
        for name in files.list_folder(data_path):
            if name not in table_files:  # It was replaced, or a worker died while writing it.
                files.remove(files.join(data_path, name))

    def abandon(self, remove: RemoveFn = files.remove) -> None:
        """Remove the draft, unless it has been published."""
        try:
            is_published = self.data_folder.encode() in _read_manifest(self.path)
        except (FileNotFoundError, NotADirectoryError):
            is_published = False
        except OSError:  # When in doubt the data stays; the next success removes it.
            is_published = True
        if not is_published:
            remove(files.join(self.path, self.data_folder))


@contextmanager
def open_draft(path: str, folder_type: FolderType, durable: bool = True) -> Iterator[Draft]:
    """Begin a draft that leaves no trace unless it is published."""
    check_replaceable(path, folder_type)
    existed = files.exists(path)
    try:
        draft = Draft.begin(path, folder_type, durable)
        try:
            yield draft
        finally:
            draft.abandon()
    finally:
        if not existed:
            files.remove_if_empty(path)


def has_manifest(path: str) -> bool:
    return files.is_file(files.join(path, MANIFEST))


def read_folder_type(path: str) -> str | None:
    """Return the name of the type that a folder's manifest claims, if daskmaxent wrote one."""
    try:
        tag = json.loads(_read_manifest(path))["kind"]
        return str(tag.removeprefix("daskmaxent ")) if tag.startswith("daskmaxent ") else None
    except StoreDownError:  # The folder must not pass for a damaged one, which may be removed.
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def is_stored_file(path: str) -> bool:
    """Return whether the path is the manifest or a table of a stored folder."""
    match = re.fullmatch(r"(.*)[/\\](manifest\.json|data-[0-9a-f]{16}[/\\].*)", path)
    return match is not None and read_folder_type(match[1]) is not None


def check_replaceable(path: str, folder_type: FolderType) -> None:
    """Refuse an output path that holds anything but an earlier output of this type."""
    wanted = folder_type.name
    if files.is_file(path):
        raise InputError(f"{path} is a file, and a {wanted} is a folder. Choose another path.")
    stored_type = read_folder_type(path)
    if stored_type is None:
        foreign = _foreign_names(files.list_folder(path))
        if foreign and not _only_manifest_is_damaged(path):
            raise InputError(
                f"{path} is not a {wanted} and is not empty (it holds {foreign[0]}). "
                "Choose a new or empty folder."
            )
    elif stored_type != wanted:
        raise InputError(f"{path} holds a {stored_type}, not a {wanted}. Choose another path.")


def remove_stored_folder(path: str, folder_type: FolderType) -> None:
    """Remove a stored folder of this type, but nothing else that is at its path."""
    stored_type = read_folder_type(path)
    if stored_type not in (None, folder_type.name):
        return
    if stored_type or _only_manifest_is_damaged(path):
        files.remove(files.join(path, MANIFEST))
    _remove_generated(path)
    files.remove_if_empty(path)


def _read_manifest(path: str) -> bytes:
    return files.read(files.join(path, MANIFEST))


def _manifest_checksum(manifest: Mapping[str, Any]) -> int:
    body = {key: value for key, value in manifest.items() if key != "crc32"}
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


def _remove_generated(path: str, keep: str | None = None, remove: RemoveFn = files.remove) -> None:
    for name in files.list_folder(path):
        if name != keep and _GENERATED_NAME.fullmatch(name):
            remove(files.join(path, name))


def _foreign_names(names: list[str]) -> list[str]:
    """Return the names that may be the user's. A manifest counts as one."""
    return [
        name for name in names if name != INNER_WORK_DIR and not _GENERATED_NAME.fullmatch(name)
    ]


def _only_manifest_is_damaged(path: str) -> bool:
    """Return whether an unreadable manifest stands beside our data, and nothing else does."""
    names = files.list_folder(path)
    return _foreign_names(names) == [MANIFEST] and len(names) > 1 and read_folder_type(path) is None
