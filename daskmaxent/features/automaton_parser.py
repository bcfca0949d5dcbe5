"""Deterministic automata over words, and their file format (docs/automata.md).

Words that match the same patterns form one *input class*, so a transition is a look-up in a table.
An automaton learns most if punctuation is split off, since a closing bracket is then one word and
not a part of many rare ones.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.limits import MAX_WORD_CHARACTERS
from daskmaxent.corpus.words import END_MARKERS, START_MARKERS
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import from_strings, to_numpy
from daskmaxent.storage.decoding import read_text
from daskmaxent.storage.files import PathLike
from daskmaxent.text.normalizer import DEFAULT_NORMALIZER, Normalizer
from daskmaxent.util.array_types import Bools, IntRows, Ints, Longs

MAX_STATES = 4096
MAX_AFFIXES = 1000
MAX_TRANSITIONS = 1 << 24  # This limits states times input classes.
MAX_FILE_BYTES = 16 << 20

_SENTENCE_END = "</s>"
_ANY_STATE = "*"
_STAY = "="
_STATE_NAME = re.compile(r"\w[\w.+-]*")
_PATTERN = re.compile(r"((?:[^\\*]|\\[\\*#])*)(?:(\*)((?:[^\\*]|\\[\\*#])*))?")
_FEW_WORDS = 64  # Python classifies this many words sooner than Arrow does.


class _Pattern(NamedTuple):
    """A pattern matches `prefix*suffix`. If the suffix is None, it matches the prefix exactly."""

    prefix: str
    suffix: str | None

    def __str__(self) -> str:
        parts = (re.sub(r"([\\*]|^#)", r"\\\1", part) for part in self if part is not None)
        return "*".join(parts)


_ANY_WORD = _Pattern("", "")
_AT_SENTENCE_END = _Pattern(_SENTENCE_END, None)


class _Rule(NamedTuple):
    state: str
    target: str
    pattern: _Pattern
    line: int


@dataclass(frozen=True, eq=False)
class _Affixes:
    """The patterns' prefixes, or their suffixes. They are numbered shortest first, so "" is 0."""

    ids: dict[str, int]
    at_end: bool
    descending_lengths: list[int]

    @classmethod
    def of(cls, affixes: set[str], at_end: bool) -> "_Affixes":
        ordered = sorted(affixes | {""}, key=lambda affix: (len(affix), affix))
        lengths = sorted(set(map(len, affixes)) - {0}, reverse=True)
        return cls({affix: index for index, affix in enumerate(ordered)}, at_end, lengths)

    def longest_in(self, word: str) -> int:
        for length in self.descending_lengths:
            if index := self.ids.get(word[-length:] if self.at_end else word[:length]):
                return index
        return 0

    def longest_in_array(self, words: pa.Array) -> Ints:
        has_affix = pc.ends_with if self.at_end else pc.starts_with
        longest = np.zeros(len(words), np.int32)
        for affix, index in list(self.ids.items())[1:]:
            longest[to_numpy(has_affix(words, affix))] = index
        return longest

    def implying(self, affix: str) -> Bools:
        """Mark the affixes that a word cannot have without having this one."""
        has_affix = str.endswith if self.at_end else str.startswith
        return np.array([has_affix(longer, affix) for longer in self.ids])


@dataclass(frozen=True)
class Automaton:
    """State 0 starts each document. Equal sources make equal automata.

    The input classes are each pair of a longest prefix and a longest suffix, then each word that a
    rule names, with `</s>` first.
    """

    source: str
    states: tuple[str, ...]
    next_state: IntRows = field(compare=False, repr=False)
    _prefixes: _Affixes = field(compare=False, repr=False)
    _suffixes: _Affixes = field(compare=False, repr=False)
    _word_classes: dict[str, int] = field(compare=False, repr=False)

    def classify(self, words: pa.Array | Sequence[str]) -> Ints:
        """Return each word's input class, which is its column in `next_state`."""
        if not isinstance(words, pa.Array):
            if len(words) <= _FEW_WORDS:
                return np.array([self._class_of(word) for word in words], np.int32)
            words = from_strings(words)
        classes = self._prefixes.longest_in_array(words) * np.int32(len(self._suffixes.ids))
        classes += self._suffixes.longest_in_array(words)
        named = pc.index_in(words, from_strings(list(self._word_classes)).cast(words.type))
        first_named = self._word_classes[_SENTENCE_END]
        classes[to_numpy(named.is_valid())] = first_named + to_numpy(named.drop_null())
        return classes

    def _class_of(self, word: str) -> int:
        if word in self._word_classes:
            return self._word_classes[word]
        prefix = self._prefixes.longest_in(word)
        return prefix * len(self._suffixes.ids) + self._suffixes.longest_in(word)

    def lowercased(self, normalizer: Normalizer) -> "Automaton":
        """Lower-case the patterns. Of those that become equal, the first wins."""
        start, rules = _parse_lines(self.source, "the automaton", normalizer)
        rules = [rule for rule, earlier in _with_hiding_rules(rules) if earlier is None]
        while unreachable := set(_unreachable(start, rules)):
            rules = [rule for rule in rules if rule not in unreachable]
        return _build(start, rules, "the automaton")


def read_automaton(path: PathLike, encoding: str | None, verbatim: bool) -> Automaton:
    text = read_text(path, encoding, MAX_FILE_BYTES, verbatim)
    return parse_automaton(text, os.fspath(path), verbatim)


def parse_automaton(text: str, name: str, verbatim: bool = False) -> Automaton:
    start, rules = _parse_lines(text, name, Normalizer(verbatim=verbatim))
    distinct = []
    for rule, earlier in _with_hiding_rules(rules):
        if earlier is None:
            distinct.append(rule)
        elif earlier.target != rule.target:
            raise InputError(
                f"{name}, line {rule.line}: in state {rule.state}, line {earlier.line} already "
                f"takes {rule.pattern} to {earlier.target}. The first match decides: remove one "
                "of the two, or put the narrower rule first."
            )
    if unreachable := _unreachable(start, distinct):
        raise InputError(
            f"{name}, line {unreachable[0].line}: no transition leads to state "
            f"{unreachable[0].state}. Check its spelling."
        )
    return _build(start, distinct, name)


def _parse_lines(text: str, name: str, normalizer: Normalizer) -> tuple[str, list[_Rule]]:
    """Return the start state, and a rule for each pattern of each line."""
    start = None
    rules = []
    patterns: dict[str, _Pattern] = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        place = f"{name}, line {number}"
        fields = list(takewhile(lambda field: not field.startswith("#"), normalizer.split(line)))
        if not fields:
            continue
        if start is None:
            if len(fields) != 2 or fields[0].lower() != "start":
                raise InputError(f"{place}: an automaton begins with `start STATE`. Add that line.")
            start = _parse_state(fields[1], None, place)
        elif len(fields) < 3:
            raise InputError(
                f"{place}: expected `STATE NEXT PATTERN...` but found {' '.join(fields)[:60]!r}. "
                "Write * for any word, and \\# for a # that begins a pattern."
            )
        else:
            state = _parse_state(fields[0], _ANY_STATE, place)
            target = _parse_state(fields[1], _STAY, place)
            for written in fields[2:]:
                if written not in patterns:
                    patterns[written] = _parse_pattern(written, place, normalizer)
                rules.append(_Rule(state, target, patterns[written], number))
    if start is None or not rules:
        raise InputError(
            f"{name}: the automaton has no transitions. Write `start STATE`, then lines of the "
            "form `STATE NEXT PATTERN...`."
        )
    return start, rules


def _parse_state(text: str, allowed_symbol: str | None, place: str) -> str:
    text = DEFAULT_NORMALIZER.normalize(text)
    if text != allowed_symbol and not _STATE_NAME.fullmatch(text):
        raise InputError(
            f"{place}: {text[:60]!r} is not a state's name. Use letters, digits and _ . + -, and "
            "write the two states before the patterns: `STATE NEXT PATTERN...`."
        )
    return text


def _parse_pattern(text: str, place: str, normalizer: Normalizer) -> _Pattern:
    parts = _PATTERN.fullmatch(text) if len(text) <= MAX_WORD_CHARACTERS else None
    if parts is None:
        raise InputError(
            f"{place}: {text[:60]!r} is not a pattern. A pattern is one word with at most one "
            "*; write \\* for a star and \\\\ for a backslash."
        )
    if text in START_MARKERS:
        raise InputError(f"{place}: <s> is never read. Use </s>, which ends each sentence.")
    if text in END_MARKERS:
        return _AT_SENTENCE_END
    unescaped = (re.sub(r"\\(.)", r"\1", part) for part in parts.groups(""))
    prefix, star, suffix = map(normalizer.normalize, unescaped)
    return _Pattern(prefix, suffix if star else None)


def _with_hiding_rules(rules: list[_Rule]) -> Iterator[tuple[_Rule, _Rule | None]]:
    """Yield each rule with the earlier one, if any, that plainly leaves it nothing to match."""
    live: dict[tuple[str, _Pattern], _Rule] = {}
    for rule in rules:
        patterns = [rule.pattern] if rule.pattern == _AT_SENTENCE_END else [rule.pattern, _ANY_WORD]
        keys = product((rule.state, _ANY_STATE), patterns)
        earlier = next((live[key] for key in keys if key in live), None)
        if earlier is None:
            live[rule.state, rule.pattern] = rule
        yield rule, earlier


def _unreachable(start: str, rules: list[_Rule]) -> list[_Rule]:
    """Return the rules of states that nothing enters. Those are nearly always misspelt."""
    entered = {start, _ANY_STATE} | {rule.target for rule in rules}
    return [rule for rule in rules if rule.state not in entered]


def _check_size(count: int, limit: int, what: str, name: str) -> None:
    if count > limit:
        raise InputError(
            f"{name}: the automaton has {count:,} {what}, and the limit is {limit:,}. "
            "Make it smaller."
        )


def _build(start: str, rules: list[_Rule], name: str) -> Automaton:
    named = [start, *(state for rule in rules for state in (rule.state, rule.target))]
    states = tuple(state for state in dict.fromkeys(named) if state not in (_ANY_STATE, _STAY))
    wildcards = {rule.pattern for rule in rules if rule.pattern.suffix is not None}
    _check_size(len(states), MAX_STATES, "states", name)
    _check_size(len(wildcards), MAX_AFFIXES, "distinct patterns with a *", name)
    prefixes = _Affixes.of({pattern.prefix for pattern in wildcards}, at_end=False)
    suffixes = _Affixes.of({pattern.suffix or "" for pattern in wildcards}, at_end=True)
    suffix_count = len(suffixes.ids)
    affix_classes = len(prefixes.ids) * suffix_count
    exact = (rule.pattern.prefix for rule in rules if rule.pattern.suffix is None)
    words = dict.fromkeys([_SENTENCE_END, *exact])
    word_classes = {word: i for i, word in enumerate(words, affix_classes)}
    class_count = affix_classes + len(words)
    _check_size(len(states) * class_count, MAX_TRANSITIONS, "states times classes of word", name)

    # No wildcard matches `</s>`, which is not a word.
    named_words = list(words)[1:]
    prefix_of = np.array([prefixes.longest_in(word) for word in named_words], np.int64)
    suffix_of = np.array([suffixes.longest_in(word) for word in named_words], np.int64)

    def matching_classes(pattern: _Pattern) -> Longs:
        if pattern.suffix is None:
            return np.array([word_classes[pattern.prefix]])
        begins = prefixes.implying(pattern.prefix)
        ends = suffixes.implying(pattern.suffix)
        pairs = np.add.outer(np.flatnonzero(begins) * suffix_count, np.flatnonzero(ends))
        fitting = np.flatnonzero(begins[prefix_of] & ends[suffix_of])
        return np.append(pairs, word_classes[_SENTENCE_END] + 1 + fitting)

    matched = {pattern: matching_classes(pattern) for pattern in {rule.pattern for rule in rules}}
    ids = {state: index for index, state in enumerate(states)}
    staying = np.arange(len(states), dtype=np.int32)[:, None]
    next_state = np.repeat(staying, class_count, axis=1)
    for state, target, pattern, _ in reversed(rules):  # Earlier rules overwrite later ones.
        rows = slice(None) if state == _ANY_STATE else slice(ids[state], ids[state] + 1)
        next_state[rows, matched[pattern]] = staying[rows] if target == _STAY else ids[target]
    written = {pattern: str(pattern) for pattern in matched}
    lines = (f"{rule.state} {rule.target} {written[rule.pattern]}\n" for rule in rules)
    source = f"start {start}\n" + "".join(lines)
    return Automaton(source, states, next_state, prefixes, suffixes, word_classes)
