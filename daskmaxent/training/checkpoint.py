"""Checkpoints: the solver's whole state, so that a run continues exactly as it would have."""

from dataclasses import asdict
from typing import Any

import numpy as np

from daskmaxent.counting.prepared import shard_name
from daskmaxent.declaring import flag
from daskmaxent.errors import InputError
from daskmaxent.solvers.solver import Block, Shard, Solver
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Folder, FolderType, Receipt, drafting, has_manifest
from daskmaxent.training.convergence import Convergence

CHECKPOINT = FolderType("checkpoint", 1, "Run without --resume to start again.")


def find(path: str, identity: dict[str, Any] | None = None) -> Folder | None:
    """The checkpoint there, if any. It must come from a run with this identity."""
    if not has_manifest(path):
        return None
    folder = Folder.open(path, CHECKPOINT)
    for name, value in (identity or {}).items():
        stored = folder.description["identity"]
        # Settings that an older version lacked are off; its word rules have been adopted.
        if stored[name] != value if name in stored else value and name != "dotted_i":
            raise mismatch(path, "other data" if name == "corpus" else f"another {flag(name)}")
    return folder


def mismatch(path: str, cause: str) -> InputError:
    return InputError(
        f"The checkpoint {path} was made with {cause}. Resume with the same data and settings, "
        "or run without --resume to start again."
    )


def _write_own(shard: Shard[Block], draft: Draft) -> Receipt:
    return draft.write(shard_name(shard.number), shard.block.stored(), compress=False)


def save(path: str, identity: dict, solver: Solver[Any], convergence: Convergence) -> None:
    with drafting(path, CHECKPOINT) as draft:
        receipts = [draft.write("shared", solver.shared.stored(), compress=False)]
        receipts += solver.pool.each(_write_own, draft)
        state = {"identity": identity, "solver": solver.memory, "course": asdict(convergence)}
        draft.publish(receipts, state)


def _restore(block: Block, table: Columns) -> None:
    for column, array in block.stored().items():
        np.copyto(array, table[column])


def restore(folder: Folder, solver: Solver[Any]) -> Convergence:
    _restore(solver.shared, folder.read("shared"))
    solver.pool.each(lambda shard: _restore(shard.block, folder.read(shard_name(shard.number))))
    solver.memory = folder.description["solver"]
    return Convergence(**folder.description["course"])
