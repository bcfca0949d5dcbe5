"""What an adapted model keeps of its prior, whatever else the flags say."""

import pyarrow as pa
import pytest
from corpora import exported_weights, random_table
from outside_tools import command, trained

import daskmaxent

pytestmark = pytest.mark.usefixtures("in_a_folder")

OLD = ["the lion ate"] * 9 + ["a b"]
NEW = ["x y x y x y"] * 9 + ["the lion ate"] * 3


def likeliest(model, word, topic):
    _, state = model.step(model.start(topic), word)
    return model.vocabulary[model.distribution(state).argmax()]


@pytest.mark.parametrize("first", [0, 20])
def test_topics_keep_their_words_without_new_topic_features(first):
    texts = {"zoo": "the lion ate meat", "bank": "the loan cost money"}
    rows = [{"topic": topic, "text": text} for topic, text in texts.items() for _ in range(20)]
    daskmaxent.train(pa.Table.from_pylist(rows), "p")
    table = pa.Table.from_pylist(rows[first:] + rows[:first])
    model = daskmaxent.train(table, "m", prior="p", topic_words=0)
    assert [likeliest(model, "the", topic) for topic in texts] == ["lion", "loan"]


@pytest.mark.parametrize("limit", [{"max_vocab": 2}, {"vocab": "words"}, {"min_count": [5, 5]}])
def test_a_limit_on_the_vocabulary_spares_the_priors_words(tmp_path, limit):
    (tmp_path / "words").write_text("x\ny\n")
    daskmaxent.train(OLD, "p")
    for usual in {"prior": "p"}, {"prior": "p", "sigma2": 6}:
        unlimited = daskmaxent.train(NEW, "a", **usual, min_count=limit.get("min_count", [1])[-1])
        limited = daskmaxent.train(NEW, "b", **usual, **limit)
        assert exported_weights(limited, tmp_path) == exported_weights(unlimited, tmp_path)
    assert 0.2 < 10 ** limited.score("the", eos=False) < 0.3


def test_a_prepared_corpus_that_lost_the_priors_words_is_refused(tmp_path):
    (tmp_path / "new.txt").write_text("\n".join(NEW))
    command("prepare", "new.txt", "-o", "prepared", "--max-vocab", 2)
    daskmaxent.train(OLD, "p")
    with pytest.raises(daskmaxent.InputError, match=r"as unknown, such as 'ate'\. Train on the"):
        daskmaxent.train("prepared", "m", prior="p")
    daskmaxent.train(["a b x"], "p")
    assert "b" in daskmaxent.train("prepared", "m", prior="p")


@pytest.mark.usefixtures("pairs_in_tiny_corpora")
@pytest.mark.parametrize(
    ("group", "option", "limit"),
    [
        ("trigger-pair", "trigger_pairs", 0),
        ("trigger-pair", "trigger_pairs", 2),
        ("topic", "topic_words", 0),
    ],
)
def test_the_priors_budgets_hold_until_a_flag_says_otherwise(group, option, limit):
    def count(**options):
        model = trained(random_table(2, 20), "m", prior="p", **options)
        return model.info()["features"].get(group, 0)

    trained(random_table(1, 20), "p", triggers=True, **{option: limit})
    assert count() <= 2 * limit < count(**{option: 50})


@pytest.mark.parametrize("first", [{}, {"drop_unknown": True}], ids=["open", "closed"])
def test_the_unknown_word_can_be_dropped_from_any_prior(tmp_path, first):
    old = [f"the w{number} sat" for number in range(9)] + ["the cat sat"] * 3
    trained(old, "p", max_vocab=3, triggers=True, **first)
    later = {} if first else {"drop_unknown": True}
    model = trained(old, "m", prior="p", max_vocab=3, sigma2=6, **later)
    assert model.score("the cta sat") < model.score("the cat sat") - 1
    weights = exported_weights(model, tmp_path)
    predicting = [key for key, weight in weights.items() if key[2] == "<unk>" and weight]
    assert predicting == [("ngram", "", "<unk>")]
