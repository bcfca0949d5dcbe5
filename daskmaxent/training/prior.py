"""Adaptation: unite a prior model's words, topics and features with the corpus's.

The prior's weights become the centre of the penalty. Its n-grams are sent to their shards by
tasks, a partition each, so the coordinator sees only the shared ones.
"""

import warnings
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pyarrow as pa

from daskmaxent import settings as defaults
from daskmaxent.arrays import Floats, Ints
from daskmaxent.corpus import topic_key
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.features.conditions import Pairs
from daskmaxent.features.vocabulary import Vocabulary, among, word_ids
from daskmaxent.markers import ABSENT, NO_TOPIC, UNKNOWN
from daskmaxent.model.stored import StoredModel, WeightedPairs
from daskmaxent.runtime.base import Runtime
from daskmaxent.settings import Settings
from daskmaxent.shards.pieces import PieceFile
from daskmaxent.shards.prepared import Prepared
from daskmaxent.shards.recipe import Recipe
from daskmaxent.shards.routing import Routing, history_names
from daskmaxent.storage import files
from daskmaxent.storage.buffers import from_numpy
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Folder
from daskmaxent.training.plan import Plan


def inherited_recipe(prior: StoredModel) -> Recipe:
    return Recipe(
        order=prior.order,
        **asdict(prior.rules),
        drop_unknown=prior.drop_unknown,
        automaton=prior.folder.description["automaton"],
        trigger_window=prior.trigger_windows,
        trigger_pairs=prior.folder.description["settings"]["trigger_pairs"],
    )


def inherited_topic_words(prior: StoredModel, settings: Settings) -> int:
    asked = int(prior.folder.description["settings"]["topic_words"])
    return asked or defaults.DEFAULT_TOPIC_WORDS * bool(settings.topics)


def check_compatible(prior: StoredModel, recipe: Recipe) -> None:
    """Refuse settings under which some of the prior's features would lose their meaning."""
    needed = inherited_recipe(prior)
    windows = ",".join(map(str, needed.trigger_window))
    conflicts = {
        f"--order {needed.order} or more": recipe.order < needed.order,
        "the same --lowercase": recipe.lowercase != needed.lowercase,
        "the same --language": recipe.language != needed.language,
        "the same --verbatim": recipe.verbatim != needed.verbatim,
        "--drop-unknown": recipe.drop_unknown < needed.drop_unknown,
        "the same --automaton": needed.automaton not in (None, recipe.automaton),
        f"--trigger-window {windows}": needed.trigger_window not in ((), recipe.trigger_window),
    }
    for need, conflict in conflicts.items():
        if conflict:
            raise InputError(f"To adapt the model {prior.folder.path}, the corpus needs {need}.")


def check_words_kept(prior: StoredModel, corpus: Prepared) -> None:
    """A corpus that was prepared on its own may have made the prior's words unknown."""
    folder, recipe = corpus.folder, corpus.recipe
    fix = "Train on the text itself, or prepare it with a --vocab that has the prior's words."
    if "left_out" in folder.receipts:
        left_out = folder.read("left_out")["word"]
        if len(lost := np.flatnonzero(among(left_out, prior.vocabulary))):
            raise InputError(
                f"{folder.path} was prepared with words of {prior.folder.path} as unknown, such "
                f"as {left_out[lost[0]].as_py()!r}. {fix}"
            )
    elif recipe.vocab or recipe.max_vocab or recipe.min_count > 1:
        ours = Vocabulary.read(folder)
        if ours.counts[UNKNOWN] and not among(prior.vocabulary, ours.words).all():
            message = f"{folder.path} may have words of {prior.folder.path} as unknown. {fix}"
            warnings.warn(message, InputWarning, stacklevel=2)


def _route_ngrams(
    folder: Folder, name: str, ids: Ints, forgotten: int, routing: Routing, path: str
) -> tuple[PieceFile, Columns]:
    """Write a partition's n-grams as a piece for each shard; return those that are shared."""
    prior = StoredModel(folder)
    histories, words, weights = prior.read_ngrams(name)
    kept = words != forgotten
    histories, words, weights = histories[:, kept], words[kept], weights[kept]
    ids = np.append(ids, np.int32(ABSENT))  # So that ABSENT, as an index, stays itself.
    absent = np.full(len(words), ABSENT, np.int32)
    rows: Columns = {"before_1": absent, "before_2": absent, "word": ids[words], "weight": weights}
    rows |= dict(zip(history_names(prior.order), ids[histories], strict=True))
    is_shared = (rows["before_1"] < routing.split_words) & (rows["before_2"] == ABSENT)
    own = {name: column[~is_shared] for name, column in rows.items()}
    shared = {name: rows[name][is_shared] for name in ("before_1", "word", "weight")}
    return PieceFile.write(path, routing.partition(own)), shared


def _unite(ours: Pairs, theirs: Pairs, weights: Floats, forgotten: int) -> WeightedPairs:
    kept = theirs.word != forgotten
    keys = np.union1d(ours.keys(), theirs.keys()[kept])
    centre = np.zeros(len(keys))
    centre[np.searchsorted(keys, theirs.keys()[kept])] = weights[kept]
    return WeightedPairs(Pairs.from_keys(keys), centre)


def _unite_words(ours: Vocabulary, theirs: Vocabulary) -> tuple[Vocabulary, Ints]:
    ids = word_ids(ours.words, theirs.words, missing=ABSENT)
    new = np.flatnonzero(ids == ABSENT)
    ids[new] = len(ours.words) + np.arange(len(new))
    added = theirs.words.take(from_numpy(new))
    kept = theirs.spellings.keys() & added.to_pylist() if theirs.spellings else ()
    spellings = ours.spellings | {word: theirs.spellings[word] for word in sorted(kept)}
    words = pa.concat_arrays([ours.words, added])
    return Vocabulary(words, np.pad(ours.counts, (0, len(new))), spellings), ids


def _unite_topics(plan: Plan, prior: StoredModel) -> tuple[list[str], Floats, Ints]:
    """The topics, their probabilities (half from each side) and the prior's topics' numbers."""
    if not prior.topics:
        return plan.topics, plan.topic_prior, np.empty(0, np.int32)
    ours = plan.topics or [NO_TOPIC]
    names = {topic_key(name): name for name in ours}
    for name in prior.topics:
        names.setdefault(topic_key(name), name)
    numbers = {key: number for number, key in enumerate(names)}
    ids = np.array([numbers[topic_key(name)] for name in prior.topics], np.int32)
    shares: Floats = np.bincount(ids, prior.topic_prior / 2, len(names))
    shares[: len(ours)] += plan.topic_prior / 2 if plan.topics else 0.5
    return list(names.values()), shares, ids


def adapt(plan: Plan, prior: StoredModel, scratch: str, runtime: Runtime) -> Plan:
    shared = plan.shards.shared
    vocabulary, ids = _unite_words(plan.vocabulary, prior.lexicon)
    # What the prior learnt of `<unk>` must go, if it is to be like a word never seen.
    is_dropped = plan.shards.prepared.recipe.drop_unknown and not prior.drop_unknown
    forgotten = UNKNOWN if is_dropped and prior.lexicon.counts[UNKNOWN] else ABSENT
    unite = partial(_unite, forgotten=forgotten)
    size = len(vocabulary.words)
    _, routing = plan.shards.prepared.vocabulary()
    dealt = (np.arange(shared.vocabulary_size, size) % routing.shards).astype(np.int32)
    routing = routing._replace(shard_of_word=np.concatenate([routing.shard_of_word, dealt]))
    arguments = (
        (prior.folder, name, ids, forgotten, routing, files.join(scratch, name))
        for name in prior.ngram_tables
    )
    pieces, parts = zip(*runtime.map(_route_ngrams, arguments), strict=True)
    last, word, weight = concatenate(list(parts)).values()
    unigram = last == ABSENT
    bigrams = unite(shared.bigrams, Pairs(last[~unigram], word[~unigram]), weight[~unigram])

    topics, topic_prior, topic_ids = _unite_topics(plan, prior)
    (causes, words), weights = prior.topic_features
    topic_words = unite(shared.topic_words, Pairs(topic_ids[causes], ids[words]), weights)
    (causes, words), weights = prior.state_features
    state_words = unite(shared.state_words, Pairs(causes, ids[words]), weights)
    self_weights, ((causes, words), weights) = prior.trigger_weights()
    pairs = unite(shared.trigger_pairs, Pairs(ids[causes], ids[words]), weights)
    self_triggers = np.zeros((len(shared.trigger_windows), size))
    if prior.trigger_windows:
        self_triggers[:, ids] = self_weights.reshape(-1, len(ids))
        self_triggers[:, np.arange(size) == forgotten] = 0

    shared = replace(
        shared,
        vocabulary_size=size,
        bigrams=bigrams.pairs,
        topic_words=topic_words.pairs,
        state_words=state_words.pairs,
        trigger_pairs=pairs.pairs,
    )
    centre = np.concatenate(
        [
            np.bincount(word[unigram], weight[unigram], size),
            bigrams.weight,
            topic_words.weight,
            state_words.weight,
            self_triggers.ravel(),
            pairs.weight,
        ]
    )
    shards = replace(plan.shards, shared=shared, inherited=list(pieces))
    return Plan(shards, vocabulary, topics, topic_prior, centre)
