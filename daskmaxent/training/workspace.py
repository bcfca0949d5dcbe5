"""The work folder: the prepared corpus, the checkpoint and scratch files of one run."""

from collections.abc import Iterator
from contextlib import contextmanager

from daskmaxent.counting.prepared_corpus import PREPARED
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import MODEL
from daskmaxent.storage import files
from daskmaxent.storage.folder import (
    INNER_WORK_DIR,
    check_replaceable,
    has_manifest,
    remove_stored_folder,
)
from daskmaxent.training.checkpoint import CHECKPOINT


class Workspace:
    def __init__(self, output: str, work_dir: files.PathLike | None) -> None:
        self.kept = work_dir is not None
        """A folder that the user named keeps the corpus and the last checkpoint."""
        self.path = _default_path(output) if work_dir is None else files.absolute_path(work_dir)
        self.corpus = files.join(self.path, "corpus")
        self.checkpoint = files.join(self.path, "checkpoint")
        self.scratch = files.join(self.path, "daskmaxent-scratch")


def _default_path(output: str) -> str:
    beside = f"{output}.work"
    # A checkpoint may already lie beside a mount point, but a bucket beside ours is someone else's.
    is_begun = not files.is_url(output) and files.exists(beside)
    return files.join(output, INNER_WORK_DIR) if files.is_root(output) and not is_begun else beside


@contextmanager
def using(workspace: Workspace, output: str) -> Iterator[None]:
    """By default it is removed unless a failed run has left a checkpoint."""
    kept = workspace.kept
    if kept and files.join(workspace.path, "").startswith(files.join(output, "")):
        raise InputError(f"--work-dir {workspace.path} is inside the model's folder; move it out")
    if files.is_file(workspace.path):
        raise InputError(f"The work folder {workspace.path} is a file; name another --work-dir")
    check_replaceable(output, MODEL)
    check_replaceable(workspace.corpus, PREPARED)
    check_replaceable(workspace.checkpoint, CHECKPOINT)
    existed, finished = files.exists(workspace.path), False
    try:
        files.make_folder(workspace.scratch)
        yield
        finished = True
    finally:
        files.remove(workspace.scratch)
        if not kept and (finished or not has_manifest(workspace.checkpoint)):
            remove_stored_folder(workspace.checkpoint, CHECKPOINT)
            remove_stored_folder(workspace.corpus, PREPARED)
        if not kept or not existed:
            files.remove_if_empty(workspace.path)
