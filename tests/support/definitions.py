"""Models with classes or a cache, worked out from the manual and their exported features."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
from corpora import ByDefinition


def softmax(scores):
    total = sum(map(math.exp, scores.values()))
    return {outcome: math.exp(score) / total for outcome, score in scores.items()}


def cells_in(context):
    """Only a space ends one, as --verbatim keeps other white space in words."""
    return context.split(" ") if context else []


def cells_of(context):
    return frozenset(tuple(cell.split("=", 1)) for cell in cells_in(context))


class Whole(ByDefinition):
    """Shares no code with the product."""

    def __init__(self, model, folder):
        super().__init__(model, folder)
        self.class_of = {w: c for kind, c, w in self.weights if kind == "member"}
        self.by_context = {kind: defaultdict(dict) for kind in ("class", "word", "cache")}
        for (kind, context, outcome), weight in self.weights.items():
            if kind in self.by_context:
                self.by_context[kind][cells_of(context)][outcome] = weight
        counts = model._stored.vocabulary.counts
        self.share = dict(zip(model.vocabulary, np.maximum(counts, 1) / counts.sum(), strict=True))
        self.through_classes = cache(self.through_classes)

    def facts(self, history, topic):
        words = dict(enumerate(reversed(history), 1))
        facts = {(f"w{back}", word) for back, word in words.items()} | {("topic", topic)}
        return facts | {(f"c{back}", self.class_of.get(w, "0")) for back, w in words.items()}

    def through_classes(self, history, topic):
        facts, scores = self.facts(history, topic), defaultdict(lambda: defaultdict(float))
        for kind in ("class", "word"):
            for context, features in self.by_context[kind].items():
                for outcome, weight in features.items() if context <= facts else ():
                    scores[kind][outcome] += weight
        of_classes, within = softmax(scores["class"]), defaultdict(dict)
        for word, own in self.class_of.items():
            others = self.weights["member", own, word] + self.weights.get(("topic", topic, word), 0)
            within[own][word] = scores["word"][word] + others
        return {w: of_classes[c] * p for c in within for w, p in softmax(within[c]).items()}

    def distribution(self, history, earlier, topic, state):
        if not self.class_of:
            return super().distribution(history, earlier, topic, state)
        return self.through_classes(tuple(history[1 - self.order :]), topic)

    def pattern(self, window, word, chance):
        """What the cache reads of a word."""
        places = [place for place, each in enumerate(window) if each == word]
        fields = {
            "length": len(window),
            "distance": len(window) - places[-1],
            "count": len(places),
            "rarity": max(int(-math.log2(self.share[word])), 4),
            "surprise": max(math.ceil(-math.log2(chance)) - 1, 0),
            "match": 0,
            "match_distance": 0,
        }
        for length in range(1, 8):
            context = window[-length:]
            ends = [n for n in range(length, len(window)) if window[n - length : n] == context]
            if repeats := [end for end in ends if window[end] == word]:
                fields |= {"match": length, "match_distance": len(window) - repeats[-1]}
            fields |= {f"chances_{length + 1}": len(ends), f"repeats_{length + 1}": len(repeats)}
        return fields

    def cache_features(self, window, word, chance):
        def holds(value, bounds):
            low, *high = bounds.rstrip("+").split("-")
            return int(low) <= value and (bounds[-1] == "+" or value <= int([low, *high][-1]))

        fields = self.pattern(window, word, chance)
        features = self.by_context["cache"]
        return [each for each in features if all(holds(fields[name], b) for name, b in each)]

    def with_cache(self, window, first):
        raised = dict(first)
        for word in set(window) - {"<unk>"}:
            firing = self.cache_features(window, word, first[word])
            raised[word] *= math.exp(sum(self.by_context["cache"][each][""] for each in firing))
        return {word: each / sum(raised.values()) for word, each in raised.items()}

    def first_stage(self, sentences, topic=None):
        """For each token of a document: itself, the tokens before it, and the distribution."""
        prior = dict(zip(self.info["topics"], self.info["topic_prior"], strict=True))
        prior = {topic: 1.0} if topic or not prior else prior
        belief, tokens, state, anew = prior, [], 0, self.info["topic_switching"]
        for sentence in sentences:
            history = ["<s>"]
            for written in [*sentence, "</s>"]:
                word = written if written in self.words else "<unk>"
                given = {each: self.distribution(history, [], each, state) for each in belief}
                mixed = {w: sum(belief[t] * given[t][w] for t in belief) for w in self.words}
                yield word, tokens, mixed
                after = {t: belief[t] * given[t][word] / mixed[word] for t in belief}
                belief = {t: (1 - anew) * after[t] + anew * prior[t] for t in belief}
                history, tokens = [*history, word], [*tokens, word]
                if self.automaton:
                    state = self.automaton.next_state[state, self.automaton.classify([written])[0]]

    def distributions(self, sentences, topic=None):
        size = self.info["settings"]["cache"]
        for word, tokens, first in self.first_stage(sentences, topic):
            yield word, self.with_cache(tokens[-size:], first) if size else first

    def log10_scores(self, sentences, topic=None):
        return [math.log10(each[word]) for word, each in self.distributions(sentences, topic)]
