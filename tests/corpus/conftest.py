import pytest


@pytest.fixture
def save(tmp_path):
    """Write text (as UTF-8, line ends untouched) or bytes to a file, and give its path."""

    def save(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
