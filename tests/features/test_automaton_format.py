"""Parsing an automaton's file, and the table of transitions that it becomes."""

import pickle
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from daskmaxent.errors import InputError
from daskmaxent.features.automaton_parser import parse_automaton, read_automaton
from daskmaxent.text.normalizer import Normalizer

EXAMPLE = Path(__file__).parents[2] / "examples" / "quotes.automaton"


def states_after(automaton, text):
    state, visited = 0, []
    for word_class in automaton.classify(text.split()):
        state = automaton.next_state[state, word_class]
        visited.append(automaton.states[state])
    return " ".join(visited)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a (b c), d", "outside round outside outside"),
        ("(x) (y). z", "outside outside outside"),
        ('"a b." "c" d', "quote outside outside outside"),
        ('" a " ( b )', "quote quote outside round round outside"),
        ("`` a '' -LRB- -RRB-", "quote quote outside round outside"),
        ("(see f() too)", "round round outside"),
    ],
)
def test_the_example_follows_quotes_and_brackets(text, expected):
    automaton = read_automaton(EXAMPLE, None, False)
    assert states_after(automaton, text) == expected
    assert states_after(automaton.lowercased(Normalizer(lowercase=True)), text.lower()) == expected


def test_only_its_own_name_matches_the_sentence_end():
    rules = "start a\na b *\nb a *>\n"
    assert states_after(parse_automaton(rules, "f"), "</s> x </s>") == "a b b"
    assert states_after(parse_automaton(rules + "* a </s>", "f"), "x </s>") == "b a"


def test_escapes_comments_and_accents(save):
    text = "# title\r\nstart a # here\r\na b \\* \\#* c# cafe\u0301\r\nb a \\\\\r\n"
    automaton = read_automaton(save("f", text.encode("utf-16")), None, False)
    assert states_after(automaton, "x * \\ #1 \\ c# \\ café") == "a b a b a b a b"
    assert parse_automaton(automaton.source, "f") == automaton


def test_lowercasing_keeps_the_first_of_equal_patterns():
    automaton = parse_automaton("start A\nA B Go\nA C go\nC A x", "f").lowercased(
        Normalizer(lowercase=True)
    )
    assert states_after(automaton, "go") == "B"
    assert parse_automaton(automaton.source, "f") == automaton


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "f: the automaton has no transitions"),
        ("a b c\n", "line 1: an automaton begins with `start STATE`"),
        ("start a\n\na b\n", "line 3: expected `STATE NEXT PATTERN"),
        ("start a\na ( b\n", r"line 2: '\(' is not a state's name"),
        ("start a\na b *x*\n", "line 2: .* is not a pattern"),
        ("start a\na b x\\\n", "line 2: .* is not a pattern"),
        ("start a\na b <s>\n", "line 2: <s> is never read"),
        ("start a\na b x\na c x\n", "line 3: in state a, line 2 already takes x to b"),
        ("start a\n* b *\na c x\n", "line 3: in state a, line 2 already"),
        ("start a\na inside x\ninsde a y\n", "line 3: no transition leads to state insde"),
        ("start a\n" + "".join(f"a s{i} w{i}\n" for i in range(4096)), "4,097 states"),
        ("start a\na b " + " ".join(f"{i}*" for i in range(1001)), "1,001 distinct patterns"),
        ("start a\n" + "".join(f"a s{i} {i}*{i}\n" for i in range(300)), "states times classes"),
    ],
    ids=lambda value: value[:25],
)
def test_a_malformed_automaton_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        parse_automaton(text, "f")


def first_match(rules, state, word):
    for source, target, pattern in rules:
        prefix, star, suffix = pattern.partition("*")
        fits = star and word != "</s>" and word.startswith(prefix) and word.endswith(suffix)
        if source in (state, "*") and (fits or word == pattern):
            return state if target == "=" else target
    return state


@pytest.mark.parametrize("seed", range(25))
def test_the_table_equals_trying_each_rule_in_turn(seed):
    rng = random.Random(seed)

    def letters(min_length):
        return "".join(rng.choices("aé(", k=rng.randint(min_length, 3)))

    patterns = {rng.choice([letters(1), f"{letters(0)}*{letters(0)}"]) for _ in range(15)} - {"*"}
    rules = [("p", "q", "x"), ("q", "r", "y")]
    rules += [(rng.choice("pqr*"), rng.choice("pqr="), p) for p in [*sorted(patterns), "</s>", "*"]]
    built = parse_automaton("start p\n" + "\n".join(map(" ".join, rules)), "f")
    automaton = pickle.loads(pickle.dumps(parse_automaton(built.source, "f")))
    words = ["</s>", "x", *(letters(1) + letters(0) for _ in range(100))]
    classes = automaton.classify(pa.array(words))
    assert classes.dtype == automaton.next_state.dtype == np.int32
    assert classes.tolist() == automaton.classify(words).tolist()
    assert classes.tolist() == [automaton.classify([word])[0] for word in words]
    for state, row in zip(automaton.states, automaton.next_state, strict=True):
        actual = [automaton.states[target] for target in row[classes]]
        assert actual == [first_match(rules, state, word) for word in words]
