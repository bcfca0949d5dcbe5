"""Trained models against their definition, through every way of asking for a score."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from corpora import AUTOMATON, ReferenceModel, documents_of, random_table
from splitting import trained_with_split_words

import daskmaxent
from daskmaxent.corpus import source
from daskmaxent.corpus.source import Corpus
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.tasks.score_corpus import score_corpus

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

MODELS = {
    "unigram": {"order": 1, "topic_words": 0},
    "8-gram": {"order": 8, "topic_words": 0},
    "cutoffs": {"order": 4, "min_count": [1, 2, 3], "max_vocab": 9, "topic_words": 0},
    "topics": {"order": 2, "topic_words": 4},
    "states": {"automaton": AUTOMATON, "topic_words": 0},
    "triggers": {"trigger_window": 5, "topic_words": 0},
    "everything": {"automaton": AUTOMATON, "trigger_window": [2, 6, 150], "shards": 9},
}
HELD_OUT = random_table(12, documents=4, words=14)


@pytest.fixture(params=MODELS)
def model(request, tmp_path):
    table = random_table(11, documents=15, sentences=9, words=12)
    train = trained_with_split_words if "shards" in MODELS[request.param] else daskmaxent.train
    return train(table, tmp_path / "model", **MODELS[request.param])


def token_scores(model, table, mode="predict"):
    corpus, finish = Corpus(table, ReadOptions()), lambda _, block, scores: scores.log10
    return np.concatenate(list(score_corpus(model._lm, corpus, mode, finish, ThreadRuntime())))


def stepped(model, sentences, topic=None):
    state = model.start(topic)
    for word in (word for sentence in sentences for word in [*sentence, "</s>"]):
        score, after = model.step(state, word)
        yield state, word, score
        state = after


@pytest.mark.parametrize("mode", ["predict", "given"])
def test_eval_and_steps_follow_the_definition(model, tmp_path, mode):
    reference, expected, steps = ReferenceModel(model, tmp_path), [], []
    for label, sentences in documents_of(HELD_OUT):
        topic = label if mode == "given" and model.topics else None
        expected += reference.log10_scores(sentences, topic)
        steps += [score for _, _, score in stepped(model, sentences, topic)]
    np.testing.assert_allclose(token_scores(model, HELD_OUT, mode), expected, rtol=1e-9)
    np.testing.assert_allclose(steps, expected, rtol=1e-9)


def test_distributions_sum_to_one_for_seen_and_unseen_histories(model):
    for label, sentences in documents_of(HELD_OUT) + documents_of(random_table(11, 1, 9, 12)):
        for topic in {None, label if model.topics else None}:
            for state, word, score in stepped(model, sentences, topic):
                distribution = model.distribution(state)
                assert distribution.sum() == pytest.approx(1, abs=1e-12)
                number = model.vocabulary.index(word if word in model else "<unk>")
                assert np.log10(distribution[number]) == pytest.approx(score, abs=1e-12)


def test_no_prediction_reads_a_later_word_the_topic_column_or_another_document(model):
    scores, rows = token_scores(model, HELD_OUT), HELD_OUT.to_pylist()
    relabelled = [row | {"topic": "t1"} for row in rows]
    np.testing.assert_array_equal(token_scores(model, pa.Table.from_pylist(relabelled)), scores)
    before = 0
    for number, row in enumerate(rows):
        *kept, last = row["text"].split()
        other_word = next(word for word in model.vocabulary[3:] if word != last)
        changed = rows.copy()
        changed[number] = row | {"text": " ".join([*kept, other_word])}
        new = token_scores(model, pa.Table.from_pylist(changed))
        place = before + len(kept)
        np.testing.assert_array_equal(new[:place], scores[:place])
        assert new[place] != scores[place]
        later = sum(len(other["text"].split()) + 1 for other in rows if other["doc"] > row["doc"])
        np.testing.assert_allclose(new[len(new) - later :], scores[len(new) - later :], rtol=1e-13)
        before = place + 2


@pytest.mark.parametrize("size", [1, 20, 90])
@pytest.mark.parametrize("mode", ["predict", "given"])
def test_blocks_may_end_inside_a_document(model, monkeypatch, size, mode):
    whole = token_scores(model, HELD_OUT, mode)
    monkeypatch.setattr(source, "BLOCK_BYTES", size)
    blocks = Corpus(HELD_OUT, ReadOptions()).blocks()
    assert not all(block.segments["starts_document"][0] for block in blocks)
    np.testing.assert_allclose(token_scores(model, HELD_OUT, mode), whole, rtol=1e-12)


def test_training_and_scoring_agree_on_the_likelihood(tmp_path):
    table = random_table(13, documents=12)
    options = {"l1": 0, "sigma2": float("inf"), "max_iterations": 3, "tolerance": 0}
    model = daskmaxent.train(table, tmp_path / "m", **MODELS["everything"], **options)
    log_likelihood = model.evaluate(table, topic_mode="given").log10_prob * np.log(10)
    assert -log_likelihood == pytest.approx(model.info()["training"]["objective"], rel=1e-10)


def test_perplexity_counts_sentence_ends_and_leaves_out_unknown_words(tmp_path):
    model = daskmaxent.train(["a b", "b a a"], tmp_path / "m")
    scores = [score for _, _, score in stepped(model, [["a", "zebra", "b"]])]
    result = model.evaluate(["a zebra b"])
    assert (result.sentences, result.words, result.oovs) == (1, 3, 1)
    assert result.log10_prob == pytest.approx(sum(scores) - scores[1])
    assert result.perplexity == pytest.approx(10 ** (-result.log10_prob / 3))
    assert model.score("a zebra b") == pytest.approx(sum(scores))
    assert model.score("a zebra b", eos=False) == pytest.approx(sum(scores[:-1]))
    unigram = ReferenceModel(model, tmp_path).distribution([], [], None, 0)["b"]
    assert model.score("b", bos=False, eos=False) == pytest.approx(np.log10(unigram))
    assert model.score("", eos=False) == 0


def test_states_are_values(tmp_path):
    model = daskmaxent.train(["a b c", "b b c"], tmp_path / "m", order=2)
    start = model.start()
    after_b = model.step(start, "b")[1]
    assert len({after_b, model.step(model.step(start, "a")[1], "b")[1], start}) == 2
    assert start == model.start()
    assert pickle.loads(pickle.dumps(model)).step(after_b, "c") == model.step(after_b, "c")
    for bad in ("<s>", "two words", ""):
        with pytest.raises(daskmaxent.InputError, match="one word"):
            model.step(start, bad)


def test_an_unseen_topic_is_predicted_in_a_corpus_and_refused_by_name(tmp_path):
    model = daskmaxent.train(random_table(14), tmp_path / "m")
    text = pa.table({"topic": ["new"], "text": ["a b c"]})
    with pytest.warns(daskmaxent.InputWarning, match="'new'"):
        assert model.evaluate(text, topic_mode="given") == model.evaluate(text)
    with pytest.raises(daskmaxent.InputError, match="t0, t1, t2"):
        model.start("new")
    assert model.score("a", topic=" T1") == model.score("a", topic="t1")
