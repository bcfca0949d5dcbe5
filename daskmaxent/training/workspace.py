"""Where a run writes: the model's folder, and a work folder for its shards and checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from daskmaxent.counting.prepared_corpus import PREPARED
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import MODEL
from daskmaxent.storage import files, folder
from daskmaxent.storage.s3.outage import StoreDownError
from daskmaxent.training.checkpoint import CHECKPOINT

_LARGER_DISK = "Name a folder on a larger disk with"
WORK_DISK_HINT = f"{_LARGER_DISK} --work-dir"


class DiskBytesPerFeature(NamedTuple):
    """About the least that a feature takes in a shard's state, the model and scratch files."""

    state: int
    model: int
    scratch: int = 0


class Workspace:
    def __init__(self, output: str, work_dir: files.PathLike | None) -> None:
        self.output = output
        self.is_kept = work_dir is not None
        """A folder that the user named keeps the corpus and the last checkpoint."""
        self.path = _default_path(output) if work_dir is None else files.absolute_path(work_dir)
        self.corpus = files.join(self.path, "corpus")
        self.checkpoint = files.join(self.path, "checkpoint")
        self.scratch = files.join(self.path, "daskmaxent-scratch")

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make the work folder. Remove it afterwards, unless it is kept or can be resumed from."""
        self._check_paths()
        existed = files.exists(self.path)
        finished = False
        try:
            files.make_folder(self.scratch)
            yield
            finished = True
        except StoreDownError as error:
            cause = f"{error.strerror}. With --resume, the run goes on from any checkpoint"
            raise StoreDownError(error.errno, cause, error.filename) from error
        finally:
            with suppress(StoreDownError):  # The next run removes what is left.
                self._clean_up(finished, existed)

    def check_disk_space(
        self, features: int, unit: str, per_feature: DiskBytesPerFeature, is_resumed: bool
    ) -> None:
        """Refuse to train so many features if their sweeps or their model cannot be stored."""
        # A sweep writes its states beside the last sweep's, which a resumed run has already.
        new_states = 1 if is_resumed else 2
        work_bytes = (new_states * per_feature.state + per_feature.scratch) * features
        what = f"training {features:,} {unit}"
        files.check_disk_space(self.checkpoint, work_bytes, what, WORK_DISK_HINT)
        model_bytes = per_feature.model * features
        files.check_disk_space(self.output, model_bytes, "the model", f"{_LARGER_DISK} -o")

    def _clean_up(self, finished: bool, existed: bool) -> None:
        files.remove(self.scratch)
        if not self.is_kept and (finished or not folder.has_manifest(self.checkpoint)):
            folder.remove_stored_folder(self.checkpoint, CHECKPOINT)
            folder.remove_stored_folder(self.corpus, PREPARED)
        if not self.is_kept or not existed:
            files.remove_if_empty(self.path)

    def _check_paths(self) -> None:
        if self.is_kept and files.join(self.path, "").startswith(files.join(self.output, "")):
            raise InputError(f"--work-dir {self.path} is inside the model's folder; move it out")
        if files.is_file(self.path):
            raise InputError(f"The work folder {self.path} is a file; name another --work-dir")
        folder.check_replaceable(self.output, MODEL)
        folder.check_replaceable(self.corpus, PREPARED)
        folder.check_replaceable(self.checkpoint, CHECKPOINT)


def _default_path(output: str) -> str:
    beside = f"{output}.work"
    # A checkpoint may already lie beside a mount point, but a bucket beside ours is someone else's.
    is_begun = not files.is_url(output) and files.exists(beside)
    is_inside = files.is_root(output) and not is_begun
    return files.join(output, folder.INNER_WORK_DIR) if is_inside else beside
