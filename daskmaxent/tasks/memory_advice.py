"""Asking once for enough `--memory` for a whole command.

Each step of a command checks its need alone. A user who followed the first step's advice could
then be refused by the second, and again by the third.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from daskmaxent.formats.arpa.write import exporting_bytes
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.formats.open_model import (
    OpenOptions,
    compile_in_memory,
    locate_model,
    open_model,
    read_model_size,
)
from daskmaxent.lm.kenlm_binary import is_kenlm_binary
from daskmaxent.lm.static_interpolation import interpolation_bytes
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.memory import IDLE_BYTES, NotEnoughMemory, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import has_manifest


@contextmanager
def advise_total_memory(
    models: Sequence[str], open_options: OpenOptions, output: str | None = None
) -> Iterator[None]:
    """Make a refusal ask for enough to open every model and, given an `output`, to export them."""
    try:
        yield
    except NotEnoughMemory as refusal:
        with warnings.catch_warnings(action="ignore"):  # The files are read a second time.
            paths = list(filter(_can_read_again, map(locate_model, models)))
            step_bytes = [_bytes_to_open(path, open_options.encoding) for path in paths]
            if output is not None and paths:
                sizes = [read_model_size(path, open_options.encoding) for path in paths]
                step_bytes.append(_bytes_to_export(sizes, output))
        needed = max(step_bytes, default=0)
        if needed > refusal.needed:
            action = "Opening the models" if output is None else f"Making {output}"
            require_memory(MemoryBudget.of(open_options.memory).memory, needed, action)
        raise


def _can_read_again(path: str) -> bool:
    """A pipe can be read only once, and only the kenlm module can read KenLM's binaries."""
    return (files.is_file(path) or has_manifest(path)) and not is_kenlm_binary(path)


def _bytes_to_open(path: str, encoding: str | None) -> float:
    """With a budget of one byte, opening is refused before any work, and the error has the need."""
    no_memory = OpenOptions(encoding, memory=1)
    try:
        compile_in_memory(open_model(path, no_memory), no_memory)
    except NotEnoughMemory as refusal:
        return refusal.needed
    return 0


def _bytes_to_export(sizes: list[ModelSize], output: str) -> float:
    merge_bytes = sum(interpolation_bytes(sizes)) if len(sizes) > 1 else 0
    write_bytes = exporting_bytes(ModelSize.of_all(sizes), Destination(output))
    return IDLE_BYTES + max(merge_bytes, write_bytes)
