"""How many shards to make, and whether the workers can take them."""

import errno
import math
import uuid

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARE_IT

_TOKENS_A_SHARD = 1_000_000
_TOKENS_A_WORD = 20
"""Every shard repeats the work on unigrams, so it should hold several times as many tokens."""
_IDLE_WORKER_BYTES = 250e6


def _most_tokens(order: int, runtime: Runtime) -> float:
    """The tokens of the largest shard that a worker can count and train on, with some room."""
    if runtime.memory_limit is None:
        return math.inf
    usable = max(0.8 * runtime.memory_limit - _IDLE_WORKER_BYTES, 0.1 * runtime.memory_limit)
    at_once = math.ceil(runtime.threads / max(runtime.workers, 1))
    return usable / at_once / (40 + 50 * (order - 1))


def default_shards(tokens: int, vocabulary_size: int, order: int, runtime: Runtime) -> int:
    """Small shards bound the memory that a pass needs. Each thread gets the same power of two,
    so that a worker's shards add up to one subtotal and not several."""
    threads = max(runtime.threads, 1)
    preferred = tokens / threads / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * vocabulary_size)
    needed = tokens / threads / _most_tokens(order, runtime)
    return threads << max(round(math.log2(preferred)), math.ceil(math.log2(max(needed, 1))))


def check_shards_fit(tokens: int, shards: int, order: int, runtime: Runtime) -> None:
    most = _most_tokens(order, runtime)
    if tokens / shards > most:
        raise ClusterError(
            f"A shard of {tokens // shards:,} tokens is too large for a worker with "
            f"{(runtime.memory_limit or 0) / 1e6:,.0f} MB of memory. Prepare the corpus with "
            f"--shards {math.ceil(tokens / most)} or more, or give the workers more memory."
        )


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
            raise ClusterError(f"The worker {worker} cannot see the {what} ({failure}). {SHARE_IT}")
