"""One figure for a command of several steps, each of which could refuse `--memory` in turn."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from daskmaxent.formats.arpa.write import likely_bytes
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import (
    OpenOptions,
    compile_in_memory,
    locate_model,
    open_model,
    read_model_size,
)
from daskmaxent.lm.kenlm_binary import is_kenlm_binary
from daskmaxent.lm.static_interpolation import interpolation_bytes
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.runtime.memory import IDLE_BYTES, NotEnoughMemory, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import has_manifest


def _readable_again(paths: Sequence[str]) -> list[str]:
    """Not pipes, nor KenLM's binaries."""
    located = map(locate_model, paths)
    stored = (path for path in located if files.is_file(path) or has_manifest(path))
    return [path for path in stored if not is_kenlm_binary(path)]


def _opening_bytes(path: str, encoding: str | None) -> float:
    """Opened with a budget of one byte, it refuses before any work, and names its need."""
    no_memory = OpenOptions(encoding, memory=1)
    try:
        compile_in_memory(open_model(path, no_memory), no_memory)
    except NotEnoughMemory as refusal:
        return refusal.needed
    return 0


def _exporting_bytes(sizes: list[ModelSize], output: str) -> float:
    if not sizes:
        return 0
    merging = sum(interpolation_bytes(sizes)) if len(sizes) > 1 else 0
    exporting = likely_bytes(ModelSize.of_all(sizes), Destination(output))
    return IDLE_BYTES + max(merging, exporting)


@contextmanager
def advising(models: Sequence[str], how: OpenOptions, output: str | None = None) -> Iterator[None]:
    """Make a refusal ask for enough to open every model and, given an `output`, to export them."""
    try:
        yield
    except NotEnoughMemory as refusal:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The files are read a second time.
            paths = _readable_again(models)
            needs = [_opening_bytes(path, how.encoding) for path in paths]
            if output is not None:
                sizes = [read_model_size(path, how.encoding) for path in paths]
                needs.append(_exporting_bytes(sizes, output))
        needed = max(needs, default=0)
        if needed > refusal.needed:
            what = "Opening the models" if output is None else f"Making {output}"
            require_memory(MemoryBudget.of(how.memory).memory, needed, what)
        raise
