"""Choose where the work runs. Dask is imported only when a cluster is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from daskmaxent.errors import InputError
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.runtime.threads import ThreadRuntime, available_cores

_MOST_WORKERS_ANYWHERE = 64


@contextmanager
def open_runtime(
    where: RuntimeOptions, notify: Notify = lambda _: None, preload: Sequence[str] = ()
) -> Iterator[Runtime]:
    """This machine's threads, or the one Dask cluster that is named. What is started is stopped.

    `wait_seconds` limits every wait for workers, at the start and after a loss. `notify` may be
    called from another thread. Local workers start with the modules in `preload` imported.
    """
    workers, scheduler, cluster = where.workers, where.scheduler, where.cluster
    client, wait_seconds = where.client, where.wait_seconds
    modes = {"--workers": workers, "--scheduler": scheduler, "--cluster": cluster, "client": client}
    given = [name for name, value in modes.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run; give only one of them")
    if not wait_seconds >= 0:
        raise InputError(f"--wait-seconds is {wait_seconds}; give 0 or more")

    if workers is not None:
        from daskmaxent.runtime.cluster.local_workers import local_runtime

        most = max(_MOST_WORKERS_ANYWHERE, 4 * available_cores())
        if workers not in range(1, most + 1):
            raise InputError(
                f"--workers is {workers!r}; give a whole number from 1 to {most}. Each is a "
                f"process on this machine, which has {available_cores()} cores."
            )
        opened = local_runtime({"n_workers": int(workers)}, where, notify, preload)
    elif cluster is not None:
        from daskmaxent.runtime.cluster.configured import configured_runtime

        opened = configured_runtime(cluster, where, notify, preload)
    elif given:
        from daskmaxent.runtime.cluster.session import connected_runtime, contact_of

        contact = contact_of(client) if scheduler is None else (scheduler, None)
        opened = connected_runtime(*contact, where, notify)
    else:
        yield ThreadRuntime(memory=cast(int | None, where.memory))
        return
    with opened as runtime:
        yield runtime
