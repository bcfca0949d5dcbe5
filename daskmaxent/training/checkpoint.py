"""Checkpoints: the solver's whole state, so that a run continues exactly as it would have."""

from dataclasses import asdict
from typing import Any

from daskmaxent.declaring import flag_name
from daskmaxent.errors import InputError
from daskmaxent.solvers.solver import Solver
from daskmaxent.storage.folder import Folder, FolderType, RemoveFn, has_manifest
from daskmaxent.training.convergence import Convergence

CHECKPOINT = FolderType("checkpoint", 2, "Run without --resume to start again.")


def find(path: str, identity: dict[str, Any] | None = None) -> Folder | None:
    """The checkpoint there, if any. It must come from a run with this identity."""
    if not has_manifest(path):
        return None
    folder = Folder.open(path, CHECKPOINT)
    for name, value in (identity or {}).items():
        stored = folder.description["identity"]
        # Settings that an older version lacked are off; its word rules have been adopted.
        if stored[name] != value if name in stored else value and name != "dotted_i":
            raise mismatch(path, "other data" if name == "corpus" else f"another {flag_name(name)}")
    return folder


def mismatch(path: str, cause: str) -> InputError:
    return InputError(
        f"The checkpoint {path} was made with {cause}. Resume with the same data and settings, "
        "or run without --resume to start again."
    )


def save(
    states: Folder, identity: dict, solver: Solver, convergence: Convergence, remove: RemoveFn
) -> None:
    """Add the coordinator's part to the shards' states, and publish them. `remove` is given
    the checkpoint before."""
    draft = states.draft()
    receipts = [each for name, each in states.file_infos.items() if name.startswith("shard-")]
    # Under new names, since the states may be those of the checkpoint that this replaces.
    names = {name: f"{name}-{len(convergence.history)}" for name in solver.tables}
    receipts += [draft.write(names[name], solver.tables[name]) for name in names]
    state = {"identity": identity, "solver": solver.json_state, "course": asdict(convergence)}
    draft.publish(receipts, state | {"tables": names}, remove)


def restore(folder: Folder, solver: Solver) -> Convergence:
    if folder.version == 1:  # Only its weights are of use to a sweep.
        solver.tables = {"shared": {"weight": folder.read("shared")["weight"]}}
    else:
        solver.tables = {name: folder.read(n) for name, n in folder.description["tables"].items()}
        solver.json_state = folder.description["solver"]
    return Convergence(**folder.description["course"])
