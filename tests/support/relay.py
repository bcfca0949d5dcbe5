"""A relay in front of a scheduler on loopback, which records all that passes through it."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


@contextmanager
def relayed(address):
    """Yield the address to use instead, and the bytes that have gone either way."""
    port, passed = int(address.rpartition(":")[2]), bytearray()

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(1 << 20):
                passed.extend(data)
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    class Link(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as scheduler:
                for end in (scheduler, self.request):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                threading.Thread(target=copy, args=(scheduler, self.request), daemon=True).start()
                copy(self.request, scheduler)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Link) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"tcp://127.0.0.1:{server.server_address[1]}", passed
        finally:
            server.shutdown()
