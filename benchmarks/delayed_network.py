"""Hosts that have a network namespace each, and a relay that delays and counts their packets.

A host's only link is a TUN device, whose other end is the relay, so the kernel needs no `netem`.
The namespaces have no names and no route to this machine. They vanish with their processes.
"""

import ctypes
import fcntl
import multiprocessing
import os
import select
import signal
import socket
import struct
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

_CLONE_NEWNET = 0x40000000
_PR_SET_PDEATHSIG = 1
_TUNSETIFF = 0x400454CA
_TUN_WITHOUT_HEADERS = 0x1001
_DEVICE = "relay"
_MAX_PACKET_BYTES = 65535
"""Packets are as large as IP allows, so that Python can relay gigabytes."""
_RELAY_NICENESS = -10
"""The relay must not wait for a core, or the delay would depend on the load."""
_HTTP_METHODS = (b"GET /", b"PUT /", b"POST /", b"HEAD /", b"DELETE /")
_libc = ctypes.CDLL(None, use_errno=True)


class Packet(NamedTuple):
    time: float
    source: str
    target: str
    size: int
    """The bytes that it carries, without the headers of IP and TCP."""
    begins_request: bool


class DelayedNetwork:
    """Start every host, and then the relay: a process with threads cannot safely fork."""

    def __init__(self, round_trip_seconds: float) -> None:
        self.packets: list[Packet] = []
        self._delay = round_trip_seconds / 2
        self._devices: dict[str, int] = {}
        self._processes: list[BaseProcess] = []
        self._requests_seen: set[bytes] = set()
        self._stopping = threading.Event()
        self._relay = threading.Thread(target=self._relay_packets)

    def start_host(self, address: str, main: Callable[..., Any], *args: Any) -> BaseProcess:
        """Fork a process that runs `main(*args)`. The addresses must differ in the last 16 bits."""
        _enter_new_namespace()
        self._devices[address] = _open_device(address)
        fork = multiprocessing.get_context("fork")
        process = fork.Process(target=_run_until_parent_ends, args=(main, *args))
        process.start()
        self._processes.append(process)
        return process

    def start_relay(self) -> None:
        self._relay.start()

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.join()
        self._stopping.set()
        if self._relay.is_alive():
            self._relay.join()

    def _relay_packets(self) -> None:
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _RELAY_NICENESS)
        devices = list(self._devices.values())
        in_flight: deque[tuple[float, int, bytes]] = deque()
        while not self._stopping.is_set():
            seconds = in_flight[0][0] - time.monotonic() if in_flight else self._delay
            readable, _, _ = select.select(devices, [], [], max(seconds, 0))
            for device in readable:
                data = os.read(device, _MAX_PACKET_BYTES)
                target = socket.inet_ntoa(data[16:20])
                is_tcp_over_ipv4 = data[0] == 0x45 and data[9] == socket.IPPROTO_TCP
                if is_tcp_over_ipv4 and target in self._devices:
                    self._record(data, target)
                    in_flight.append((time.monotonic() + self._delay, self._devices[target], data))
            while in_flight and in_flight[0][0] <= time.monotonic():
                _, device, data = in_flight.popleft()
                os.write(device, data)

    def _record(self, data: bytes, target: str) -> None:
        header_bytes = 20 + 4 * (data[32] >> 4)
        if len(data) == header_bytes:
            return
        begins_request = False
        if data.startswith(_HTTP_METHODS, header_bytes):
            # TCP may send a packet again, with the same addresses, ports and sequence number.
            identity = data[12:28]
            begins_request = identity not in self._requests_seen
            self._requests_seen.add(identity)
        source = socket.inet_ntoa(data[12:16])
        size = len(data) - header_bytes
        self.packets.append(Packet(time.monotonic(), source, target, size, begins_request))


def _enter_new_namespace() -> None:
    if _libc.unshare(_CLONE_NEWNET):
        cause = os.strerror(ctypes.get_errno())
        raise SystemExit(f"Cannot make a network namespace ({cause}). Run this as root, on Linux.")


def _open_device(address: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", _DEVICE.encode(), _TUN_WITHOUT_HEADERS))
    commands = (
        "link set lo up",
        f"address add {address}/16 dev {_DEVICE}",
        f"link set {_DEVICE} mtu {_MAX_PACKET_BYTES} txqueuelen 10000 up",
    )
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)
    return device


def _run_until_parent_ends(main: Callable[..., Any], *args: Any) -> None:
    _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    main(*args)
