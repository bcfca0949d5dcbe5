"""The training flags, how they get in one another's way, and rows that have every pair of them."""

from itertools import combinations, permutations, product

from covering import Need, covering_rows

FLAGS = {
    "order": {"order": 4},
    "vocab": {"vocab": "words"},
    "drop-unknown": {"drop_unknown": True, "max_vocab": 7},
    "max-vocab": {"max_vocab": 6},
    "min-count": {"min_count": [2, 2]},
    "lowercase": {"lowercase": True},
    "language": {"lowercase": True, "language": "tr"},
    "verbatim": {"verbatim": True},
    "no-topics": {"topic_words": 0},
    "topic-words": {"topic_words": 2},
    "topics": {"topics": 1},
    "triggers": {"triggers": True},
    "trigger-window": {"trigger_window": [2, 5]},
    "no-pairs": {"triggers": True, "trigger_pairs": 0},
    "automaton": {"automaton": "states"},
    "classes": {"classes": 3},
    "skips": {"skips": True},
    "cache": {"cache": 5},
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
    "max-ngrams": {"max_ngrams": 30},
    "weights": {"weight_column": "times"},
    "prepared": {},
}
"""Where two set the same option, the later one wins."""
TRIGGERS = frozenset({"triggers", "trigger-window", "no-pairs"})
CLASSES = frozenset({"classes", "skips"})
VOCABULARY_LIMITS = frozenset({"vocab", "max-vocab", "drop-unknown", "min-count"})


def refusals(message, *choices):
    """Give the message for each way to take one flag from each of the choices."""
    return dict.fromkeys(map(frozenset, product(*map(sorted, choices))), message)


REFUSALS = {
    **refusals("changes no character", {"verbatim"}, {"lowercase", "language"}),
    **refusals("turns them off", {"topics"}, {"no-topics"}),
    **refusals("cannot count several times", {"weights"}, TRIGGERS | {"cache"}),
    **refusals("has features for a choice among all", CLASSES, TRIGGERS | {"automaton"}),
    **refusals("Leave out --solver", CLASSES, {"solver"}),
    **refusals("--prior has weights for a choice among all", CLASSES, {"prior"}),
    **refusals("both raise the document's earlier words", {"cache"}, TRIGGERS),
    **refusals("Give both some with --tune", {"cache"}, {"prior"}),
    **refusals("was prepared with words of", {"prepared"}, {"prior"}, VOCABULARY_LIMITS),
}

HIDDEN_BY = {
    "vocab": {"max-vocab", "drop-unknown", "min-count"},  # They drop a listed word never seen.
    "min-count": {"max-vocab", "drop-unknown"},  # They drop the rare words anyway.
    "lowercase": {"language"},
    "no-topics": {"utterance-ids", "topic-words"},
    "topic-words": {"utterance-ids", "topics"},
    "triggers": {"trigger-window", "no-pairs"},
    "trigger-window": {"no-pairs"},
    "penalties": {"tune"},
    "prior": {"penalties"},  # With those, no prior strength is chosen.
    "columns": {"utterance-ids"},  # Such a text has no columns.
    "weights": {"utterance-ids"},
    "max-ngrams": {"prior"},  # The objective cannot be checked; see ROWS_APART.
}
"""Each flag has those that take away its effect, or a part of it."""

WEAKENERS = [
    CLASSES,  # Another estimator trains the model, and weights of 0 are not stored.
    {"solver"},  # The usual solver does not run.
    {"max-ngrams"},  # The features can only be checked to be among those seen.
    {"no-topics", "topics", "utterance-ids"},  # The labels' features are gone.
]
"""These take a check away from the whole row, so it counts only for pairs that lack it anyway."""

ROWS_APART = [
    # The model is fitted to the unpruned one, so the text does not give its objective.
    frozenset({"prior", "max-ngrams"}),
    # Without --tune, the other two are refused.
    frozenset({"prior", "cache", "tune"}),
]


def options_of(flags):
    return {name: value for flag in FLAGS if flag in flags for name, value in FLAGS[flag].items()}


def in_the_way_of(flags):
    """The other flags that a row must not have, if it is to count as a test of these."""
    hiding = [HIDDEN_BY.get(flag, ()) for flag in flags]
    weakening = [group for group in WEAKENERS if group.isdisjoint(flags)]
    return frozenset().union(*hiding, *weakening) - flags


def needs():
    """Each compatible pair on together, and each flag on with each other one off."""
    for pair in map(frozenset, combinations(FLAGS, 2)):
        if pair not in REFUSALS:
            yield Need(pair, in_the_way_of(pair))
    for flag, other in permutations(FLAGS, 2):
        on = frozenset({flag})
        yield Need(on, in_the_way_of(on) | {other})


def is_allowed(flags):
    return not any(together <= flags for together in [*REFUSALS, *ROWS_APART])


def rows(seed=0):
    unmet = [need for need in needs() if not any(map(need.is_met_by, ROWS_APART))]
    return covering_rows(unmet, is_allowed, seed) + ROWS_APART
