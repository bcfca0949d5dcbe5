"""A cluster file that starts its processes over SSH, against a server on loopback."""

import asyncio
import os
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import dask.config
import dask.system
import psutil
import pytest
from deploying import AWKWARD, ELSEWHERE, LOOPBACK, SETTING, kill_group, on_workers, opened, shipped
from outside_tools import outside_module
from processes import still_running, wait_until

from daskmaxent.errors import ClusterError

pytestmark = [pytest.mark.clusters, pytest.mark.usefixtures("in_a_folder")]


@pytest.fixture
def ssh_file():
    """The shipped file, pointed at a server that runs commands for the holder of one new key."""
    asyncssh = outside_module("asyncssh")
    host_key, user_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    user_key.write_private_key("key")
    user_key.write_public_key("key.pub")
    processes, loop = [], asyncio.new_event_loop()

    async def run(session):
        process = await asyncio.create_subprocess_shell(
            session.command,
            env=ELSEWHERE | {"USER": session.get_extra_info("username")},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        processes.append(process)
        async for line in process.stderr:
            with suppress(OSError):
                session.stderr.write(line.decode())
        session.exit(await process.wait())

    async def listen():
        keys = {"server_host_keys": [host_key], "authorized_client_keys": "key.pub"}
        return await asyncssh.listen("127.0.0.1", 0, process_factory=run, **keys)

    async def stop():
        server.close()
        for process in processes:
            if process.returncode is None:
                kill_group(process)
            await process.wait()

    server = loop.run_until_complete(listen())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    port = server.get_port()
    Path("known_hosts").write_text(f"[127.0.0.1]:{port} {host_key.export_public_key().decode()}")
    login = {"port": port, "known_hosts": "known_hosts", "client_keys": ["key"]}
    login |= {"config": None, "agent_path": None}
    file = shipped("ssh")
    options = file["options"]
    options["hosts"] = ["127.0.0.1"] * 3
    options["connect_options"] = [login | {"username": name} for name in ("head", "a", "b")]
    options["scheduler_options"] |= LOOPBACK | {"port": 0}
    options["worker_options"] |= LOOPBACK
    yield file
    asyncio.run_coroutine_threadsafe(stop(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.mark.parametrize(
    ("workers", "workers_per_login", "users"), [(None, 1, "ab"), (3, 1, "aab"), (2, 2, "aa")]
)
def test_the_ssh_file_runs(ssh_file, workers, workers_per_login, users):
    ssh_file["workers"] = workers
    ssh_file["options"]["worker_options"]["n_workers"] = workers_per_login
    if workers:  # Without the nannies, for speed.
        ssh_file["options"]["worker_class"] = "distributed.Worker"
        ssh_file["dask"]["logging"] = {"distributed": "error"}
    with opened(ssh_file) as runtime:
        assert sorted(on_workers(runtime, os.getenv, "USER")) == list(users)
        assert set(on_workers(runtime, dask.config.get, SETTING)) == {AWKWARD}
        assert runtime.threads == 8 * len(users)
        started = list(map(psutil.Process, on_workers(runtime, os.getpid)))
    wait_until(lambda: not still_running(started), "the workers to end")


def test_an_unknown_ssh_host_is_refused(ssh_file):
    Path("known_hosts").write_text("")
    with pytest.raises(ClusterError, match="Host key is not trusted"), opened(ssh_file):
        pass
