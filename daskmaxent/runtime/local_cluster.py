"""Dask's `LocalCluster`, on loopback, with the two slow parts of its start-up taken out.

Its workers are forked by the nursery instead of each importing everything afresh, and the
dashboard's libraries are imported at the first visit instead of on every run.
"""

import asyncio
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.config
from distributed import LocalCluster, Scheduler
from distributed.deploy.spec import ProcessInterface
from tornado import web

from daskmaxent.runtime.session import starting_cluster
from daskmaxent.runtime.threads import available_cores

_DEFAULTS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:8787", "threads_per_worker": 1}
_SETTINGS = {
    # The sampling profiler takes the GIL a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # Shards cannot be spilled, so a paused worker would never resume.
    "distributed.worker.memory.pause": False,
}


class _DashboardLoader(web.RequestHandler):
    """Answers a request that no page claims by installing the dashboard and asking again."""

    def initialize(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    async def get(self) -> None:
        pages = await asyncio.to_thread(importlib.import_module, "distributed.dashboard.scheduler")
        routes = self._scheduler.http_application
        if self.application in routes.applications:
            routes.applications.remove(self.application)
            pages.connect(routes, self._scheduler.http_server, self._scheduler)
        self.redirect("/" + (self.request.uri or "").lstrip("/\\"))


@contextmanager
def start_local_cluster(options: dict[str, Any]) -> Iterator[tuple[LocalCluster, list[Any]]]:
    """The cluster, and the nursery's orders for its workers."""
    orders: list[Any] = []

    class NurseryWorker(ProcessInterface):
        def __init__(self, scheduler: str, silence_logs: Any, **worker_options: Any) -> None:
            super().__init__()
            orders.append((scheduler, worker_options, dask.config.config))

    options = {"n_workers": available_cores(), **_DEFAULTS, **options}
    if options.get("interface"):
        del options["host"]
    wants_dashboard = options["dashboard_address"] is not None
    # Dask serves its health pages in any case, and by default on every interface.
    http = {"dashboard": False, "dashboard_address": options["dashboard_address"] or "127.0.0.1:0"}
    options["scheduler_kwargs"] = {**options.get("scheduler_kwargs", {}), **http}
    with dask.config.set(_SETTINGS):
        with starting_cluster(LocalCluster):
            cluster = LocalCluster(
                **options, processes=True, worker_class=NurseryWorker, silence_logs=False
            )
        try:
            if wants_dashboard:
                loader = [(".*", _DashboardLoader, {"scheduler": cluster.scheduler})]
                cluster.scheduler.http_application.add_application(web.Application(loader))
            yield cluster, orders
        finally:
            cluster.close()
