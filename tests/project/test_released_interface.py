"""A program written for a release keeps working. The stored list is never regenerated."""

import inspect
import json
import operator
import pickle
from pathlib import Path

import click
import pytest
from outside_tools import command

import daskmaxent
from daskmaxent.cli import app

STORED = Path(__file__).parents[1] / "stored"
RELEASED = json.loads((STORED / "interface-0.1.0.json").read_text())


@pytest.mark.parametrize("name", [name for name in RELEASED if " " not in name])
def test_arguments_keep_their_places_and_defaults(name):
    found = [
        "*" * (each.kind is each.KEYWORD_ONLY)
        + str(each.name)
        + f"={each.default}" * (each.default is not each.empty)
        for each in inspect.signature(operator.attrgetter(name)(daskmaxent)).parameters.values()
    ]
    released = RELEASED[name].split()
    positional = [each for each in released if not each.startswith("*")]
    assert found[: len(positional)] == positional
    assert set(released) <= set(found)
    assert all("=" in each for each in set(found) - set(released))


@pytest.mark.parametrize("name", [name for name in RELEASED if " " in name])
def test_flags_keep_their_types_and_defaults(name):
    subcommand = name.split()[1]
    command(subcommand, "--help")
    options = [each for each in app.commands[subcommand].params if isinstance(each, click.Option)]
    found = {
        flag
        + f":{each.type.name}" * (not each.is_flag)
        + f"={each.default}" * (type(each.default) in (str, int, float))
        for each in options
        for flag in each.opts
    }
    assert set(RELEASED[name].split()) <= found


def test_an_unknown_keyword_is_refused(tmp_path):
    with pytest.raises(TypeError, match="'oder'"):
        daskmaxent.train(["a b"], tmp_path / "m", oder=2)
    model = daskmaxent.load(STORED / "version-1/model")
    for method in model.evaluate, model.score_records:
        with pytest.raises(TypeError, match=rf"^{method.__name__}\(\) got .* 'order'"):
            method(["a b"], order=2)


def test_a_released_pickle_opens():
    path = STORED / "version-1/model"
    model = pickle.loads(f"cdaskmaxent.api\nload\n(V{path}\ntR.".encode("raw-unicode-escape"))
    assert model.score("a b") == daskmaxent.load(path).score("a b")
    data = json.loads((path / "manifest.json").read_text())["data"]
    named = f"cdaskmaxent.api\n_load_again\n(V{path}\nV{data}\ntR.".encode("raw-unicode-escape")
    assert pickle.loads(named).score("a b") == model.score("a b")
