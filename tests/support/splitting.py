"""Corpora and models with split words, which a corpus of a test's size would not get."""

from contextlib import contextmanager

import pytest
from outside_tools import trained

from daskmaxent.counting import sharding
from daskmaxent.formats.folder.partitions import (
    read_shared_rows,
    split_word_count,
    stored_partitions,
)


@contextmanager
def splitting(words):
    """What is counted in here has its first few words split."""
    choose = sharding.choose_routing
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharding, "choose_routing", lambda *a: choose(*a)._replace(split_words=words))
        yield


def trained_with_split_words(source, folder, split=5, **options):
    with splitting(split):
        model = trained(source, folder, **{"shards": 3, "max_iterations": 3} | options)
    shared = read_shared_rows(stored_partitions(model._stored.folder)[0])
    assert model.order == 1 or split_word_count(shared) == split
    return model
