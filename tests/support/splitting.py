"""Corpora and models with split contexts, which a corpus of a test's size would not get."""

from contextlib import contextmanager

import pytest
from outside_tools import trained

from daskmaxent.counting import context_sample, sharding
from daskmaxent.formats.folder.partitions import read_shared_rows, split_contexts, stored_partitions
from daskmaxent.training.classes import build_tasks, sizes

CONTEXTS_PER_WORD = 3


@contextmanager
def splitting(words):
    """What is counted in here has its largest contexts split, of any length: a few a word."""
    choose = sharding._choose_split

    def choose_more(costs, *arguments):
        count = min(CONTEXTS_PER_WORD * words, int((costs.ngrams > 0).sum()) - 1)
        return count, choose(costs, *arguments)[1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharding, "_choose_split", choose_more)
        patch.setattr(context_sample, "_MIN_HITS", 2)
        yield


@contextmanager
def routing_as(routing):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharding, "choose_routing", lambda *_: routing)
        yield


def split_of(model):
    return split_contexts(read_shared_rows(stored_partitions(model._stored.folder)[0]))


def trained_with_split_words(source, folder, split=5, **options):
    with splitting(split):
        model = trained(source, folder, **{"shards": 3, "max_iterations": 3} | options)
    assert model.order == 1 or bool(split_of(model).depth) == bool(split)
    return model


def split_classes(monkeypatch):
    """Have every subproblem of a class model split, if it has more than a few dozen rows."""
    monkeypatch.setattr(sizes, "_MIN_SLOTS_PER_SHARD", 200)
    monkeypatch.setattr(build_tasks, "_exceeds_memory", lambda build, needed_bytes: True)
