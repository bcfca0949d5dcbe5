"""What a web server or a proxy answers is reported as it is."""

import http.server
import sys
import threading

import pytest
from processes import free_port

import daskmaxent
from daskmaxent import cli
from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.inputs import find_files


class Handler(http.server.BaseHTTPRequestHandler):
    """The last folder of a path is its status. That of anything under a file is 403, as on S3."""

    def do_GET(self):
        folder = self.path.split("/")[-2]
        self.send_response(int(folder) if folder.isdigit() else 403)
        self.send_header("Content-Length", len(self.path))
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


READERS = {
    "a corpus": lambda url: find_files([url]),
    "a signed URL": lambda url: find_files([f"{url}?signature=1"]),
    "a pattern": lambda url: find_files([url.replace("a.txt", "*.txt")]),
    "a word list": read_text,
    "a model": daskmaxent.load,
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("status", [401, 403, 429, 503])
def test_a_refusal_is_not_a_missing_file(server, reader, status):
    with pytest.raises((InputError, OSError), match=f"the server answered {status} "):
        READERS[reader](f"{server}/{status}/a.txt")


@pytest.mark.parametrize("command", [["prepare", "-o", "prepared"], ["info"]], ids=str)
@pytest.mark.parametrize(("status", "advice"), [(503, "Try again later"), (403, "Check the")])
def test_only_a_busy_server_is_worth_another_try(
    server, in_a_folder, monkeypatch, capsys, command, status, advice
):
    monkeypatch.setattr(sys, "argv", ["daskmaxent", *command, f"{server}/{status}/a.txt"])
    with pytest.raises(SystemExit):
        cli.main()
    last_sentence = capsys.readouterr().err.rpartition(". ")[2]
    assert last_sentence.startswith(advice)


def test_a_server_that_is_down_is_named():
    with pytest.raises(InputError, match="Cannot connect"):
        find_files([f"http://127.0.0.1:{free_port()}/a.txt"])


@pytest.mark.parametrize("status", [404, 410])
def test_a_missing_file_is_one(server, status):
    with pytest.raises(InputError, match="no such file"):
        find_files([f"{server}/{status}/a.txt"])


def test_a_server_may_refuse_the_search_for_a_manifest(server, tmp_path):
    model = daskmaxent.train(f"{server}/200/a.txt", tmp_path / "model", order=1)
    assert model.info()["corpus"]["words"] == 1


def test_the_environment_names_a_proxy(server, monkeypatch):
    monkeypatch.setenv("http_proxy", server)
    monkeypatch.setenv("no_proxy", "localhost")
    url = f"http://127.0.0.1:{free_port()}/200/a.txt"
    assert read_text(url).strip() == url  # A proxy is asked for the whole URL.
    assert files.read(f"{server.replace('127.0.0.1', 'localhost')}/200/a.txt") == b"/200/a.txt"
