"""Every pair of training flags, against a model worked out from the manual's rules.

The objective is recomputed from the text and the exported weights, so a token that was trained
under another word, topic, state or window than it is scored under changes it.
"""

import itertools
import math
import unicodedata
from collections import Counter

import numpy as np
import pytest
from corpora import AUTOMATON, ByDefinition, exported_weights, random_table
from outside_tools import command, trained

import daskmaxent
from daskmaxent.training import holding

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

RESPELLED = {"a": "A", "d": "Ia", "e": "e\u0301", "b": "b\xa0b"}
LISTED = ["a", "A", "c", "(", "\xe9", "never", "<UNK>", "<blk>"]


def rows_of(seed, words, label):
    """The labels come in another order than the prior's, and some words are new to it."""
    rows = random_table(seed, documents=4, sentences=4, words=words).to_pylist()
    for number, row in enumerate(rows):
        respell = RESPELLED if number % 2 else {}
        text = " ".join(respell.get(word, word) for word in row["text"].split())
        yield row | {"topic": label(row["topic"]), "text": text}


ROWS = list(rows_of(3, 9, lambda name: f"t{3 - int(name[1])}"))
PRIOR_ROWS = list(rows_of(4, 5, str))
FLAGS = {
    "order": {"order": 4},
    "vocab": {"vocab": "words"},
    "max-vocab": {"max_vocab": 3},
    "min-count": {"min_count": [3, 3]},
    "lowercase": {"lowercase": True},
    "language": {"lowercase": True, "language": "tr"},
    "verbatim": {"verbatim": True},
    "drop-unknown": {"drop_unknown": True},
    "no-topics": {"topic_words": 0},
    "topic-words": {"topic_words": 2},
    "topics": {"topics": 1},
    "triggers": {"triggers": True},
    "trigger-window": {"trigger_window": [2, 5]},
    "no-pairs": {"triggers": True, "trigger_pairs": 0},
    "automaton": {"automaton": AUTOMATON},
    "penalties": {"l1": 0.1, "sigma2": 2.0},
    "tune": {"tune": "dev.txt"},
    "prior": {"prior": "prior"},
    "solver": {"solver": "iis"},
    "shards": {"shards": 5},
    "resume": {"resume": True, "work_dir": "work"},
    "columns": {"text_column": "body", "doc_column": "id", "topic_column": "label"},
    "encoding": {"encoding": "gb18030"},
    "utterance-ids": {"utterance_ids": True},
    "skip-bad-records": {"skip_bad_records": True},
    "max-ngrams": {"max_ngrams": 40},
    "weights": {"weight_column": "times"},
    "prepared": {},
}
CONTRADICTIONS = [{"verbatim", "lowercase"}, {"verbatim", "language"}, {"topics", "no-topics"}]
CONTRADICTIONS += [{"weights", name} for name in ("triggers", "trigger-window", "no-pairs")]
WORD_RULES = ("lowercase", "language", "verbatim")
TRAIN_ONLY = (
    "topic_words",
    "l1",
    "sigma2",
    "tune",
    "prior",
    "solver",
    "resume",
    "work_dir",
    "max_ngrams",
)


def words_of(text, options):
    if options.get("verbatim"):
        return text.split(" ")
    text = text.replace("I", "\u0131") if options.get("language") else text
    return unicodedata.normalize("NFC", text.lower() if options.get("lowercase") else text).split()


def times_of(rows, options):
    is_weighted = "weight_column" in options and not options.get("utterance_ids")
    return [[1, 2.5, 0.25][number % 3 * is_weighted] for number in range(len(rows))]


def write_inputs(folder, rows, options):
    def save(name, lines):
        (folder / name).write_text("\n".join(lines) + "\n", options.get("encoding", "utf-8"))

    save("words", LISTED)
    save("dev.txt", ["u1 a c", "u2 c ( a"])
    if "encoding" in options and "automaton" in options:
        save("states", AUTOMATON.read_text("utf-8").splitlines())
        options["automaton"] = "states"
    if options.get("utterance_ids"):
        lines = [f"u{n} {row['text']}" for n, row in enumerate(rows)]
        for n in range(len(rows) - 1, 0, -1):
            lines[n:n] = [""] * (rows[n]["doc"] != rows[n - 1]["doc"])
    else:
        lines = ["id\tlabel\tbody" if "text_column" in options else "doc\ttopic\ttext"]
        lines += ["\t".join(row.values()) for row in rows]
        cells = ["times", *times_of(rows, options)]
        lines = [f"{line}\t{times}" for line, times in zip(lines, cells, strict=True)]
    lines[2:2] = ["d0\tt3\ta \0\t1"] * bool(options.get("skip_bad_records"))
    save(name := "text" if options.get("utterance_ids") else "text.tsv", lines)
    return name


def expected_vocabulary(counts, options, prior):
    listed = set(words_of(" ".join(LISTED[:-2]), options)) if "vocab" in options else set(counts)
    passing = [word for word in listed if counts[word] >= options.get("min_count", [0])[0]]
    kept = sorted(passing, key=lambda word: (-counts[word], word))[: options.get("max_vocab")]
    return {"<s>", "</s>", "<unk>", *kept, *(prior.vocabulary if prior else ())}


@pytest.fixture(scope="module")
def priors(tmp_path_factory):
    """By word rules, which a prior must share with the new text."""
    made = {}

    def prior(rules):
        if (key := str(rules)) not in made:
            folder = tmp_path_factory.mktemp("prior")
            model = trained(folder / write_inputs(folder, PRIOR_ROWS, {}), folder / "m", **rules)
            made[key] = folder / "m", model, exported_weights(model, folder)
        return made[key]

    return prior


def untrusting():
    yield holding.Hold(0, 0.4)
    return holding.Hold(0, 2.5)


def prepare(source, options):
    flags = []
    for name, value in options.items():
        if name not in TRAIN_ONLY:
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            flags += ["--" + name.replace("_", "-"), *[text] * (value is not True)]
    command("prepare", source, "-o", "prepared", *flags)
    return "prepared"


@pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")
@pytest.mark.parametrize("pair", [*itertools.combinations(FLAGS, 2)], ids="+".join)
def test_the_objective_is_that_of_the_text(pair, priors, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = FLAGS[pair[0]] | FLAGS[pair[1]]
    source, prior, centre = write_inputs(tmp_path, ROWS, options), None, {}
    if "prior" in pair:
        rules = {name: options[name] for name in WORD_RULES if name in options}
        options["prior"], prior, centre = priors(rules)
        # Counts that the prior imagines are in no text. test_holding.py checks those.
        monkeypatch.setattr(holding, "search", untrusting)
    if "drop-unknown" in pair:
        options.setdefault("max_vocab", 4)
    if set(pair) in CONTRADICTIONS:
        message = "cannot count several" if "weights" in pair else r"give one|drop one"
        with pytest.raises(daskmaxent.InputError, match=message):
            daskmaxent.train(source, "model", **options)
        return
    source = prepare(source, options) if "prepared" in pair else source
    if "resume" in pair:
        trained(source, "model", max_iterations=1, **options)
    model = trained(source, "model", max_iterations=2, **options)

    documents = itertools.groupby(ROWS, lambda row: (row["doc"], row["topic"]))
    documents = [(key[1], [words_of(r["text"], options) for r in rows]) for key, rows in documents]
    counts, weighed = Counter(), times_of(ROWS, options)
    for row, times in zip(ROWS, weighed, strict=True):
        for word in words_of(row["text"], options):
            counts[word] += times
    vocabulary = expected_vocabulary(counts, options, prior)
    assert set(model.vocabulary) == vocabulary

    reference = ByDefinition(model, tmp_path)
    loss, ngrams, weighed = 0.0, Counter(), iter(weighed)
    for label, sentences in documents:
        if "topics" in pair:
            label = model.topics[0]
        elif "utterance-ids" in pair:
            label = "(no topic)"
        scores = iter(reference.log10_scores(sentences, label))
        for words, times in zip(sentences, weighed, strict=False):
            tokens = ["<s>", *(word if word in vocabulary else "<unk>" for word in words), "</s>"]
            for end, score in zip(range(2, len(tokens) + 1), scores, strict=False):
                if tokens[end - 1] != "<unk>" or "drop-unknown" not in pair:
                    loss -= times * score * math.log(10)
                    for start in range(max(end - model.order, 0), end - 1):
                        ngrams[tuple(tokens[start:end])] += times
    least = options.get("min_count", [0])[0]
    seen = {("ngram", " ".join(g[:-1]), g[-1]) for g, count in ngrams.items() if count >= least}
    weights = reference.weights
    assert model.order == options.get("order", 3)
    seen |= {key for key in centre if key[0] == "ngram" and key[1]}
    kept = {key for key in weights if key[0] == "ngram" and key[1]}
    if "max-ngrams" in pair and len(vocabulary) + len(seen) > 40:
        assert kept < seen and 0 < len(kept) <= 40 - len(vocabulary)
    else:
        assert weights.keys() >= centre.keys() and kept <= seen
        assert kept == seen or {"max-ngrams", "drop-unknown"} == set(pair)
    if {"max-ngrams", "prior"} == set(pair):  # It is fitted to the whole model, not to the text.
        return

    penalty, new_groups = 0.0, set()
    for (kind, context, word), weight in weights.items():
        is_pair = context.split(" ")[0] != word
        group = {
            "ngram": f"{len(context.split(' ')) + bool(context)}-gram",
            "trigger": "trigger-pair" if is_pair else "self-trigger",
        }.get(kind, kind)
        new_groups |= set() if (kind, context, word) in centre else {group}
        l1, sigma2 = reference.info["penalties"][group].values()
        if "penalties" in pair and "tune" not in pair:
            assert (l1, sigma2) == (0.1, 2.0)
        moved = weight - centre.get((kind, context, word), 0.0)
        penalty += l1 * abs(moved) + moved**2 / (2 * sigma2)
    has_triggers = "triggers" in options or "trigger_window" in options
    assert ("self-trigger" in new_groups) == has_triggers
    assert ("state" in new_groups) == ("automaton" in pair)
    has_pairs = has_triggers and "no-pairs" not in pair
    has_topics = not {"topics", "utterance-ids"} & set(pair) and options.get("topic_words") != 0
    if len(vocabulary) > 8:  # Fewer words may have no pair worth choosing.
        assert ("trigger-pair" in new_groups) == has_pairs
    assert has_pairs or "trigger-pair" not in new_groups
    assert ("topic" in new_groups) == has_topics
    assert np.isclose(model.info()["training"]["objective"], loss + penalty, rtol=1e-9, atol=0)
