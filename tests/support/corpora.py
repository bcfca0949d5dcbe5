"""Small seeded corpora, and a model computed from its definition and its exported features."""

import csv
import math
from collections import defaultdict
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pytest

from daskmaxent.features.automaton_parser import parse_automaton

AUTOMATON = Path(__file__).parents[2] / "examples" / "quotes.automaton"
WORDS = ["a", "b", "(", "c", ")", "d", "e", '"', "f", "g", "h", "i", "j", "k"]


def random_table(seed, documents=6, sentences=5, words=9, topics=3):
    """Draw Zipfian words, with a different ranking for each topic."""
    random = np.random.default_rng(seed)
    rankings = [random.permutation(WORDS[:words]) for _ in range(topics)]
    chances = 1 / np.arange(1, words + 1)
    rows = []
    for doc in range(documents):
        topic = doc % topics
        for _ in range(random.integers(1, sentences + 1)):
            drawn = random.choice(rankings[topic], random.integers(1, 9), p=chances / chances.sum())
            rows.append({"doc": f"d{doc}", "topic": f"t{topic}", "text": " ".join(drawn)})
    return pa.Table.from_pylist(rows)


def documents_of(table):
    grouped = defaultdict(list)
    for row in table.to_pylist():
        grouped[row["doc"], row["topic"]].append(row["text"].split())
    return [(topic, sentences) for (_, topic), sentences in grouped.items()]


def write_tsv(path, table):
    lines = ["\t".join(table.column_names)]
    lines += ["\t".join(row.values()) for row in table.to_pylist()]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def exported_weights(model, folder):
    path = folder / "features.tsv"
    model.export(path)
    is_verbatim = model.info().get("verbatim")
    with open(path, encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        key = tuple if is_verbatim else lambda cells: tuple(normalize("NFC", c) for c in cells)
        return {key([r["kind"], r["context"], r["word"]]): float(r["weight"]) for r in rows}


class ReferenceModel:
    """A model scored by direct sums. It shares only the automaton's table with the product."""

    def __init__(self, model, folder):
        self.weights = exported_weights(model, folder)
        self.words = [word for word in model.vocabulary if word != "<s>"]
        self.order, self.info = model.order, model.info()
        source = self.info["automaton"]
        self.automaton = source and parse_automaton(source, "", self.info.get("verbatim"))

    def extra_contexts(self, history):
        return []

    def distribution(self, history, earlier, topic, state):
        contexts = [history[len(history) - n :] for n in range(min(self.order, len(history) + 1))]
        firing = [("ngram", " ".join(context)) for context in contexts] + [("topic", topic)]
        firing += self.extra_contexts(history)
        if self.automaton:
            firing.append(("state", self.automaton.states[state]))
        windows = self.info["trigger_windows"]
        distances = {word: len(earlier) - place for place, word in enumerate(earlier)}
        for word, distance in distances.items():
            if len(windows) == 1 and distance <= windows[0]:
                firing.append(("trigger", word))
            elif len(windows) > 1:
                edges = [0, *windows]
                spans = [(a + 1, b) for a in edges for b in edges if a < distance <= b]
                firing += [("trigger", f"{word} {a}-{b}") for a, b in spans]
        scores = [sum(self.weights.get((*c, word), 0) for c in firing) for word in self.words]
        return dict(zip(self.words, np.exp(scores) / np.exp(scores).sum(), strict=True))

    def log10_scores(self, sentences, topic=None):
        """Score one document's tokens. Without a topic, it is inferred by Bayes' rule."""
        posterior = dict(zip(self.info["topics"], self.info["topic_prior"], strict=True))
        posterior = {topic: 1.0} if topic or not posterior else posterior
        scores, earlier, state = [], [], 0
        for sentence in sentences:
            history = ["<s>"]
            for written in [*sentence, "</s>"]:
                word = written if written in self.words else "<unk>"
                joint = {
                    t: prob * self.distribution(history, earlier, t, state)[word]
                    for t, prob in posterior.items()
                }
                total = sum(joint.values())
                scores.append(math.log10(total))
                posterior = {t: prob / total for t, prob in joint.items()}
                history.append(word)
                earlier += [word] * (word != "</s>")
                if self.automaton:
                    state = self.automaton.next_state[state, self.automaton.classify([written])[0]]
        return scores


def assert_same(one, other, folder, within=1e-3):
    assert one.vocabulary == other.vocabulary
    expected = pytest.approx(exported_weights(other, folder), abs=within)
    assert exported_weights(one, folder) == expected
