"""The examples in the public docstrings run, and print what they say."""

import doctest
import inspect
import operator

import pytest

import daskmaxent

METHODS = [
    f"{owner.__name__}.{name}"
    for owner in (daskmaxent.Model, daskmaxent.Batch)
    for name, _ in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
]


@pytest.mark.usefixtures("in_a_folder")
@pytest.mark.parametrize("name", ["train", "load", "Evaluation", "Model", *METHODS])
def test_the_example_prints_what_it_says(name):
    model = daskmaxent.train(["the cat sat", "the dog sat", "the cat ran"] * 20, "model")
    docstring = inspect.getdoc(operator.attrgetter(name)(daskmaxent))
    names = {"daskmaxent": daskmaxent, "model": model}
    test = doctest.DocTestParser().get_doctest(docstring, names, name, None, None)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)
