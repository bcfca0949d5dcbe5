"""Whether the workers share a folder with the coordinator."""

import errno
import uuid

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARED_PATH_ADVICE


def _can_use(token: str) -> str | None:
    try:
        files.read(token)
        files.write(f"{token}.{uuid.uuid4().hex}")
    except (OSError, InputError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        return str(error)
    return None


def check_workers_see(folder: str, what: str, runtime: Runtime) -> None:
    """Have every worker read from and write to a folder that exists."""
    probe = files.join(folder, f"probe-{uuid.uuid4().hex}")
    try:
        files.make_folder(probe)
        files.write(files.join(probe, "token"), b"token")
        failures = runtime.on_each_worker(_can_use, files.join(probe, "token"))
    finally:
        files.remove(probe)
    for worker, failure in failures.items():
        if failure is not None:
            raise ClusterError(
                f"The worker {worker} cannot see the {what} ({failure}). {SHARED_PATH_ADVICE}"
            )
