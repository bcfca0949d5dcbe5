"""A relay in front of an S3 server on loopback, which fails as a restarting server does."""

import http.client
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@contextmanager
def failing_store(endpoint):
    """Yield the server, whose `fault(method, path)` gives each request None or one of these:

    "drop" closes the connection, "busy" answers 503, and "freeze" never answers. "lose" carries
    the request out but sends no answer, and "cut" sends half of the answer.
    """
    closing = threading.Event()

    class Relay(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle_expect_100(self):
            return True  # It depends on the fault.

        def relay(self):
            self.close_connection = True
            fault = server.fault(self.command, self.path)
            if fault == "freeze":
                closing.wait()
            if fault in ("freeze", "drop"):
                return
            if "Expect" in self.headers:
                super().handle_expect_100()
                del self.headers["Expect"]
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if fault == "busy":
                return self.answer(503, [("Content-Length", "0")], b"")
            link = http.client.HTTPConnection(urlsplit(endpoint).netloc)
            link.request(self.command, self.path, body, dict(self.headers))
            response = link.getresponse()
            content = response.read()
            link.close()
            if fault != "lose":
                sent = content[: len(content) // 2] if fault == "cut" else content
                self.answer(response.status, response.getheaders(), sent)

        def answer(self, status, headers, content):
            self.send_response_only(status)
            for header in {**dict(headers), "Connection": "close"}.items():
                self.send_header(*header)
            with suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.fault = lambda method, path: None
        server.endpoint = f"http://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            closing.set()
            server.shutdown()
