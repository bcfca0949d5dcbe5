"""Models with classes or a cache, worked out from the manual and their exported features."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
from corpora import ReferenceModel


def softmax(scores):
    return normalized({outcome: math.exp(score) for outcome, score in scores.items()})


def normalized(masses):
    total = sum(masses.values())
    return {outcome: mass / total for outcome, mass in masses.items()}


def cells_in(context):
    """Only a space ends a cell, as --verbatim keeps other white space in words."""
    return context.split(" ") if context else []


def cells_of(context):
    return frozenset(tuple(cell.split("=", 1)) for cell in cells_in(context))


class FullReferenceModel(ReferenceModel):
    """It adds classes and the cache, and shares no code with the product."""

    def __init__(self, model, folder):
        super().__init__(model, folder)
        self.class_of = {w: c for template, c, w in self.weights if template == "member"}
        self.by_context = {template: defaultdict(dict) for template in ("class", "word", "cache")}
        for (template, context, outcome), weight in self.weights.items():
            if template in self.by_context:
                self.by_context[template][cells_of(context)][outcome] = weight
        counts = model._stored.vocabulary.counts
        self.count = dict(zip(model.vocabulary, counts.tolist(), strict=True))
        self.share = dict(zip(model.vocabulary, np.maximum(counts, 1) / counts.sum(), strict=True))
        self.class_distribution = cache(self.class_distribution)

    def facts(self, history, topic):
        words = dict(enumerate(reversed(history), 1))
        facts = {(f"w{back}", word) for back, word in words.items()} | {("topic", topic)}
        return facts | {(f"c{back}", self.class_of.get(w, "0")) for back, w in words.items()}

    def class_distribution(self, history, topic):
        facts, scores = self.facts(history, topic), defaultdict(lambda: defaultdict(float))
        for template in ("class", "word"):
            for context, features in self.by_context[template].items():
                for outcome, weight in features.items() if context <= facts else ():
                    scores[template][outcome] += weight
        of_classes, within = softmax(scores["class"]), defaultdict(dict)
        for word, word_class in self.class_of.items():
            unigram = self.weights["member", word_class, word]
            topic_weight = self.weights.get(("topic", topic, word), 0)
            within[word_class][word] = scores["word"][word] + (unigram + topic_weight)
        return {w: of_classes[c] * p for c in within for w, p in softmax(within[c]).items()}

    def distribution(self, history, earlier, topic, state):
        if not self.class_of:
            return super().distribution(history, earlier, topic, state)
        return self.class_distribution(tuple(history[1 - self.order :]), topic)

    def pattern(self, window, word, prob):
        """Return the fields that the cache reads of a word."""
        places = [place for place, token in enumerate(window) if token == word]
        fields = {
            "length": len(window),
            "distance": len(window) - places[-1],
            "count": len(places),
            "rarity": max(int(-math.log2(self.share[word])), 4),
            "surprise": max(math.ceil(-math.log2(max(prob, 1e-300))) - 1, 0),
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

    def cache_features(self, window, word, prob):
        def holds(value, bounds):
            low, *high = bounds.rstrip("+").split("-")
            return int(low) <= value and (bounds[-1] == "+" or value <= int([low, *high][-1]))

        fields = self.pattern(window, word, prob)
        features = self.by_context["cache"]
        return [cell for cell in features if all(holds(fields[name], b) for name, b in cell)]

    def factor(self, window, word, prob):
        firing = self.cache_features(window, word, prob)
        return math.exp(sum(self.by_context["cache"][cell][""] for cell in firing))

    def rescaled(self, window, probs, surprising):
        """Return the masses under the cache. `surprising` has the probabilities that it reads."""
        candidates = set(window) - {"<unk>"}
        return {
            word: prob * self.factor(window, word, surprising[word]) if word in candidates else prob
            for word, prob in probs.items()
        }

    def with_cache(self, window, base):
        if not (self.class_of and self.info.get("factored_cache")):
            return normalized(self.rescaled(window, base, base))
        class_masses, within = {}, {}
        for word_class in set(self.class_of.values()):
            probs = {word: base[word] for word in base if self.class_of[word] == word_class}
            class_prob = sum(probs.values())
            class_count = sum(self.count[word] for word in probs)
            shares = {word: self.count[word] / max(class_count, 1) for word in probs}
            estimates = {word: class_prob * share for word, share in shares.items()}
            gain = sum(self.rescaled(window, shares, estimates).values()) - sum(shares.values())
            class_masses[word_class] = class_prob * (1 + gain)
            within |= normalized(self.rescaled(window, probs, probs))
        class_probs = normalized(class_masses)
        return {word: class_probs[self.class_of[word]] * prob for word, prob in within.items()}

    def base_distributions(self, sentences, topic=None):
        """Yield each token, the tokens before it, and the base model's distribution."""
        prior = dict(zip(self.info["topics"], self.info["topic_prior"], strict=True))
        prior = {topic: 1.0} if topic or not prior else prior
        posterior, tokens, state, switch_prob = prior, [], 0, self.info["topic_switching"]
        for sentence in sentences:
            history = ["<s>"]
            for written in [*sentence, "</s>"]:
                word = written if written in self.words else "<unk>"
                by_topic = {t: self.distribution(history, [], t, state) for t in posterior}
                mixed = {
                    w: sum(posterior[t] * by_topic[t][w] for t in posterior) for w in self.words
                }
                yield word, tokens, mixed
                after = {t: posterior[t] * by_topic[t][word] / mixed[word] for t in posterior}
                posterior = {
                    t: (1 - switch_prob) * after[t] + switch_prob * prior[t] for t in posterior
                }
                history, tokens = [*history, word], [*tokens, word]
                if self.automaton:
                    state = self.automaton.next_state[state, self.automaton.classify([written])[0]]

    def distributions(self, sentences, topic=None):
        size = self.info["settings"]["cache"]
        for word, tokens, base in self.base_distributions(sentences, topic):
            yield word, self.with_cache(tokens[-size:], base) if size else base

    def log10_scores(self, sentences, topic=None):
        return [math.log10(probs[word]) for word, probs in self.distributions(sentences, topic)]
