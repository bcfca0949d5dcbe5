import os
import signal
from pathlib import Path

import pytest

from daskmaxent.features import trigger_pairs

# A shell's background jobs ignore Ctrl-C, and processes that the tests start would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def switchboard():
    """The folder with train, dev and test.tsv.gz. Its licence keeps it out of the project."""
    beside = Path(__file__).parents[2] / "shared" / "data" / "switchboard"
    folder = Path(os.environ.get("DASKMAXENT_SWITCHBOARD", beside))
    if not (folder / "train.tsv.gz").exists():
        pytest.skip("the Switchboard corpus is absent; set DASKMAXENT_SWITCHBOARD to its folder")
    return folder


@pytest.fixture
def pairs_in_tiny_corpora(monkeypatch):
    monkeypatch.setattr(trigger_pairs, "_MIN_PAIR_COUNT", 1)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path):
    """Write text (as UTF-8, line ends untouched) or bytes to a file, and give its path."""

    def save(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
