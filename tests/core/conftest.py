import pytest

from daskmaxent.features import trigger_pairs


@pytest.fixture
def pairs_in_tiny_corpora(monkeypatch):
    monkeypatch.setattr(trigger_pairs, "_LEAST_PAIR_COUNT", 1)
