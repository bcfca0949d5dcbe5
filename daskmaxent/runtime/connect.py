"""Choosing where the work runs. Dask is imported only when a cluster is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from daskmaxent.errors import InputError
from daskmaxent.options import RuntimeOptions
from daskmaxent.runtime.base import Notify, Runtime
from daskmaxent.runtime.threads import ThreadRuntime, available_cores


@contextmanager
def open_runtime(
    options: RuntimeOptions, notify: Notify = lambda _: None, preload: Sequence[str] = ()
) -> Iterator[Runtime]:
    """Open the one Dask cluster that the options name, or else this machine's threads.

    What is started here is stopped on leaving. `wait_seconds` limits every wait for workers, at the
    start and after a loss. `notify` may be called from another thread. Local workers start with the
    modules in `preload` imported.
    """
    modes = {
        "--workers": options.workers,
        "--scheduler": options.scheduler,
        "--cluster": options.cluster,
        "client": options.client,
    }
    flags = [flag for flag, value in modes.items() if value is not None]
    if len(flags) > 1:
        raise InputError(f"{' and '.join(flags)} each say where to run; give only one of them")
    if not options.wait_seconds >= 0:
        raise InputError(f"--wait-seconds is {options.wait_seconds}; give 0 or more")
    if not flags:
        yield ThreadRuntime(memory=cast(int | None, options.memory))
        return

    if options.workers is not None:
        from daskmaxent.runtime.cluster.local_workers import local_runtime

        max_workers = max(64, 4 * available_cores())
        if options.workers not in range(1, max_workers + 1):
            raise InputError(
                f"--workers is {options.workers!r}; give a whole number from 1 to {max_workers}. "
                f"Each is a process on this machine, which has {available_cores()} cores."
            )
        opened = local_runtime({"n_workers": int(options.workers)}, options, notify, preload)
    elif options.cluster is not None:
        from daskmaxent.runtime.cluster.configured import configured_runtime

        opened = configured_runtime(options.cluster, options, notify, preload)
    else:
        from daskmaxent.runtime.cluster.session import connected_runtime, scheduler_of

        if options.scheduler is None:
            address, security = scheduler_of(options.client)
        else:
            address, security = options.scheduler, None
        opened = connected_runtime(address, security, options, notify)
    with opened as runtime:
        yield runtime
