"""A stored folder: Parquet files and a JSON manifest with a format version.

    manifest.json           kind, version, description, and each file's size and checksum
    data-<random>/*.parquet

The manifest is written last, in one step, and names its own data folder. That makes replacement
atomic without renaming a folder, which an object store cannot do.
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
"""The work folder of an output that has no room beside it."""
_OURS = re.compile(r"data-[0-9a-f]{16}|manifest\.json\.[0-9a-f]{8}\.unfinished")


class FolderType(NamedTuple):
    name: str
    version: int
    remedy: str
    """What to do about a damaged folder of this kind."""

    @property
    def tag(self) -> str:
        return f"daskmaxent {self.name}"


class FileInfo(NamedTuple):
    """Proof that a table was written."""

    name: str
    size: int
    crc32: int


def _checksum(manifest: Mapping[str, Any]) -> int:
    body = {key: value for key, value in manifest.items() if key != "crc32"}
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


def has_manifest(path: str) -> bool:
    return files.is_file(files.join(path, MANIFEST))


def read_folder_type(path: str) -> str | None:
    """The kind that a folder's manifest claims, if it has one of ours."""
    try:
        tag = json.loads(files.read(files.join(path, MANIFEST)))["kind"]
        return str(tag.removeprefix("daskmaxent ")) if tag.startswith("daskmaxent ") else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def is_stored_file(path: str) -> bool:
    """Whether the path is the manifest or a table of a stored folder."""
    inside = re.fullmatch(r"(.*)[/\\](manifest\.json|data-[0-9a-f]{16}[/\\].*)", path)
    return inside is not None and read_folder_type(inside[1]) is not None


@dataclass(frozen=True)
class Folder:
    path: str
    kind: FolderType
    version: int
    data: str
    file_infos: dict[str, FileInfo]
    description: Json

    @classmethod
    def open(cls, path: files.PathLike, kind: FolderType) -> Self:
        path = files.absolute_path(path)
        if not has_manifest(path):
            cause = (
                f"it has no {MANIFEST}" if files.exists(path) else "there is no such folder or file"
            )
            raise InputError(f"{path} is not a {kind.name}: {cause}. Check the path.")
        try:
            manifest = json.loads(files.read(files.join(path, MANIFEST)))
            tag, version = manifest["kind"], manifest["format_version"]
            newer = version > kind.version
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(path, kind, f"{MANIFEST} cannot be read ({error})") from error
        if tag != kind.tag:
            raise InputError(f"{path} is not a {kind.name}: it is a {tag}. Check the path.")
        if newer:
            raise InputError(
                f"{path} has format version {version}, newer than this daskmaxent reads "
                f"({kind.version}). Upgrade daskmaxent."
            )
        if manifest.get("crc32") != _checksum(manifest):
            raise _damaged(path, kind, f"{MANIFEST} does not match its checksum")
        receipts = {name: FileInfo(name, **each) for name, each in manifest["tables"].items()}
        return cls(path, kind, version, manifest["data"], receipts, manifest["description"])

    def read(self, name: str) -> Columns:
        return from_parquet(self.verified_bytes(name))

    def verified_bytes(self, name: str) -> bytes:
        receipt, data, file = (
            self.file_infos[name],
            self._bytes(name),
            f"{self.data}/{name}.parquet",
        )
        if len(data) < receipt.size:
            cause = f"{file} is truncated ({len(data)} of {receipt.size} bytes)"
            raise _damaged(self.path, self.kind, cause)
        if zlib.crc32(data) != receipt.crc32:
            raise _damaged(self.path, self.kind, f"{file} does not match its checksum")
        return data

    def _bytes(self, name: str) -> bytes:
        file = f"{self.data}/{name}.parquet"
        try:
            return files.read(files.join(self.path, file))
        except FileNotFoundError as error:
            if not has_manifest(self.path):
                raise InputError(
                    f"The machine {platform.node()} cannot see the {self.kind.name} {self.path}. "
                    f"Has it been moved or removed? {SHARED_PATH_ADVICE}"
                ) from error
            Folder.open(self.path, self.kind).check_not_replaced(self.data)
            raise _damaged(self.path, self.kind, f"{file} is missing") from error

    @property
    def size(self) -> int:
        return sum(each.size for each in self.file_infos.values())

    def snapshot(self) -> "FolderSnapshot":
        """A copy that outlasts the folder."""
        image, starts = TempBuffer(self.size, f"a copy of {self.path}"), {}
        with explain_full_disk():
            for name in self.file_infos:
                starts[name] = image.file.tell()
                image.file.write(self.verified_bytes(name))
            return FolderSnapshot(**vars(self), content=memoryview(image.data()), starts=starts)

    def only(self, name: str) -> Self:
        """Enough to read one table, and small enough to send with a task."""
        return replace(self, file_infos={name: self.file_infos[name]}, description={})

    def draft(self) -> "Draft":
        """For adding to its data."""
        return Draft(self.path, self.kind, self.data, durable=True)

    def check_not_replaced(self, data: str) -> None:
        """Refuse to stand in for the content that was here when `data` was its data folder."""
        if data != self.data:
            raise self.replaced_error()

    def replaced_error(self) -> InputError:
        return InputError(
            f"The {self.kind.name} {self.path} was replaced after it was opened. Load it "
            "again; to keep both, give the new one another path."
        )


@dataclass(frozen=True)
class FolderSnapshot(Folder):
    """Its tables lie in one buffer."""

    content: memoryview
    starts: dict[str, int]

    def _bytes(self, name: str) -> bytes:
        return bytes(self.content[self.starts[name] :][: self.file_infos[name].size])


def _damaged(path: str, kind: FolderType, cause: str) -> InputError:
    return InputError(f"The {kind.name} {path} is damaged: {cause}. {kind.remedy}")


@dataclass
class _Checksummed:
    file: IO[bytes]
    size: int = 0
    crc32: int = 0
    closed: bool = False

    def write(self, data: bytes) -> None:
        self.file.write(data)
        self.size += len(data)
        self.crc32 = zlib.crc32(data, self.crc32)


@dataclass(frozen=True)
class Draft:
    """A folder being written. Any process that sees the path may add tables."""

    path: str
    kind: FolderType
    data: str
    durable: bool
    """Whether it is to outlast a power cut, once it is published."""

    @classmethod
    def begin(cls, path: str, kind: FolderType, durable: bool) -> Self:
        draft = cls(path, kind, f"data-{uuid.uuid4().hex[:16]}", durable)
        files.make_folder(files.join(path, draft.data))
        return draft

    def unpublished(self, receipts: list[FileInfo]) -> Folder:
        """For reading the tables written so far."""
        by_name = {each.name: each for each in receipts}
        return Folder(self.path, self.kind, self.kind.version, self.data, by_name, {})

    def abandon(self, remove: RemoveFn = files.remove) -> None:
        """Remove it, unless it is published."""
        if not _is_published(self):
            remove(files.join(self.path, self.data))

    def write_all(self, tables: Mapping[str, Columns]) -> list[FileInfo]:
        return [self.write(name, table) for name, table in tables.items()]

    def write(self, name: str, columns: Mapping[str, Any]) -> FileInfo:
        path = files.join(self.path, self.data, f"{name}.parquet")
        with files.atomic_writer(path) as file:
            checked = _Checksummed(file)
            write_parquet(columns, checked)
        if self.durable:  # The task goes on meanwhile, and `publish` has little to wait for.
            files.start_sync(path)
        return FileInfo(name, checked.size, checked.crc32)

    def publish(
        self,
        receipts: list[FileInfo],
        description: Mapping[str, Any],
        remove: RemoveFn = files.remove,
    ) -> None:
        """Make the draft the folder's content, then drop what it replaces."""
        manifest = {
            "kind": self.kind.tag,
            "format_version": self.kind.version,
            "data": self.data,
            "description": description,
            "tables": {each.name: {"size": each.size, "crc32": each.crc32} for each in receipts},
        }
        manifest["crc32"] = _checksum(manifest)
        text = json.dumps(manifest, indent=1, allow_nan=False) + "\n"
        data, listed = (
            files.join(self.path, self.data),
            {f"{each.name}.parquet" for each in receipts},
        )
        if self.durable:
            files.sync(data, listed)
        files.write(files.join(self.path, MANIFEST), text.encode(), durable=self.durable)
        _remove_ours(self.path, self.data, remove)
        for name in files.list_folder(data):
            if name not in listed:  # Replaced, or left by a worker that died while writing.
                files.remove(files.join(data, name))


def _remove_ours(path: str, keep: str | None = None, remove: RemoveFn = files.remove) -> None:
    for name in files.list_folder(path):
        if name != keep and _OURS.fullmatch(name):
            remove(files.join(path, name))


def _foreign(names: list[str]) -> list[str]:
    return [name for name in names if name != INNER_WORK_DIR and not _OURS.fullmatch(name)]


def _only_manifest_is_damaged(path: str) -> bool:
    """Whether an unreadable manifest stands beside our data, and nothing else does."""
    names = files.list_folder(path)
    return _foreign(names) == [MANIFEST] and len(names) > 1 and read_folder_type(path) is None


def check_replaceable(path: str, kind: FolderType) -> None:
    """Refuse an output path that holds anything but an earlier output of this kind."""
    if files.is_file(path):
        raise InputError(f"{path} is a file, and a {kind.name} is a folder. Choose another path.")
    found = read_folder_type(path)
    if found is not None and found != kind.name:
        raise InputError(f"{path} holds a {found}, not a {kind.name}. Choose another path.")
    if found is None:
        foreign = _foreign(files.list_folder(path))
        if foreign and not _only_manifest_is_damaged(path):
            raise InputError(
                f"{path} is not a {kind.name} and is not empty (it holds {foreign[0]}). "
                "Choose a new or empty folder."
            )


@contextmanager
def open_draft(path: str, kind: FolderType, durable: bool = True) -> Iterator[Draft]:
    """A draft that leaves no trace unless it is published."""
    check_replaceable(path, kind)
    existed = files.exists(path)
    try:
        draft = Draft.begin(path, kind, durable)
        try:
            yield draft
        finally:
            draft.abandon()
    finally:
        if not existed:
            files.remove_if_empty(path)


def _is_published(draft: Draft) -> bool:
    try:
        return draft.data.encode() in files.read(files.join(draft.path, MANIFEST))
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError:  # When in doubt the data stays; the next success removes it.
        return True


def remove_stored_folder(path: str, kind: FolderType) -> None:
    """Remove a stored folder of this kind, and nothing else that is in its place."""
    found = read_folder_type(path)
    if found not in (None, kind.name):
        return
    if found or _only_manifest_is_damaged(path):
        files.remove(files.join(path, MANIFEST))
    _remove_ours(path)
    files.remove_if_empty(path)
