"""Dask's `LocalCluster`, on loopback, with the two slow parts of its start-up taken out.

Its workers are forked by the launcher instead of each importing everything afresh, and the
dashboard's libraries are imported at the first visit instead of on every run.
"""

import asyncio
import importlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import dask.config
from distributed import LocalCluster, Scheduler
from distributed.deploy.spec import ProcessInterface
from tornado import web

from daskmaxent.runtime.cluster.dask_runtime import MAX_TASK_LOSSES
from daskmaxent.runtime.cluster.launcher import WorkerSpec
from daskmaxent.runtime.cluster.session import quiet_logs, starting_cluster
from daskmaxent.runtime.threads import available_cores

_DEFAULTS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:8787", "threads_per_worker": 1}
_ROUTES_SETTING = "distributed.scheduler.http.routes"
_SETTINGS = {
    # The sampling profiler takes the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Dask's checks of its own health take a few percent of each core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    # Dask counts shared pages and those of files, which a paused worker would never give up.
    "distributed.worker.memory.pause": False,
    "distributed.scheduler.allowed-failures": MAX_TASK_LOSSES - 1,
    # At the end of a stage, a worker would be idle for up to a second.
    "distributed.scheduler.work-stealing-interval": "100ms",
}


class _FrontPage(web.RequestHandler):
    """Adds the dashboard to the scheduler's pages, and leads to it."""

    def initialize(self, dask_server: Scheduler) -> None:
        self._scheduler = dask_server

    async def get(self) -> None:
        pages = await asyncio.to_thread(importlib.import_module, "distributed.dashboard.scheduler")
        if not self.settings.get("has_dashboard"):
            self.settings["has_dashboard"] = True
            pages.connect(self.application, self._scheduler.services["dashboard"], self._scheduler)
        self.redirect("status")


routes: list[Any] = [("/", _FrontPage, {})]
"""Dask reads this from each module that `_ROUTES_SETTING` names."""


@contextmanager
def start_local_cluster(options: dict[str, Any]) -> Iterator[tuple[LocalCluster, list[WorkerSpec]]]:
    """Start a cluster without its workers. Yield it, and what the launcher needs to start them."""
    worker_specs: list[WorkerSpec] = []

    class LaunchedWorker(ProcessInterface):
        def __init__(self, scheduler: str, silence_logs: Any, **worker_options: Any) -> None:
            super().__init__()
            worker_specs.append((scheduler, worker_options, dask.config.config))

    options = {"n_workers": available_cores(), "memory_limit": 0, **_DEFAULTS, **options}
    if options.get("interface"):
        del options["host"]
    route_modules = list(dask.config.get(_ROUTES_SETTING))
    if options["dashboard_address"] is not None:
        route_modules.append(__name__)
    # Dask serves its health pages in any case, and by default on every interface.
    http = {"dashboard": False, "dashboard_address": options["dashboard_address"] or "127.0.0.1:0"}
    options["scheduler_kwargs"] = {**options.get("scheduler_kwargs", {}), **http}
    with dask.config.set({**_SETTINGS, _ROUTES_SETTING: route_modules}), quiet_logs():
        with starting_cluster(LocalCluster):
            cluster = LocalCluster(
                **options, processes=True, worker_class=LaunchedWorker, silence_logs=False
            )
        with closing(cluster):
            yield cluster, worker_specs
