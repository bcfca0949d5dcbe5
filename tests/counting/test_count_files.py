"""--counts gives the model of the text that the counts stand for."""

import gzip
import itertools
from collections import Counter

import pytest
from arpa_files import backed_off, parsed
from corpora import AUTOMATON, assert_same, exported_weights, random_table
from outside_tools import command, no_warning, trained
from splitting import splitting

import daskmaxent
from daskmaxent import InputError
from daskmaxent.corpus import source

pytestmark = pytest.mark.usefixtures("in_a_folder")
EXACT = {"tolerance": 1e-13, "max_iterations": 300}
TABLE = random_table(4, 30)
TEXT = TABLE["text"].to_pylist()


def counts_of(text, order, cutoff=1):
    counts = Counter()
    for tokens in (["<s>", *sentence.split(), "</s>"] for sentence in text):
        for length in range(1, order + 1):
            counts.update(" ".join(tokens[n : n + length]) for n in range(len(tokens) - length + 1))
    return {ngram: n for ngram, n in counts.items() if n >= cutoff or " " not in ngram}


def lines_of(counts, between="\t"):
    return [f"{ngram}{between}{count}" for ngram, count in counts.items()]


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize(
    "options",
    [{}, {"order": 1}, {"order": 4}, {"max_vocab": 5, "drop_unknown": True}, {"min_count": 3}],
    ids=str,
)
def test_full_counts_give_the_texts_model(tmp_path, monkeypatch, options, split):
    expected = trained(TEXT, "text", **options, **EXACT)
    (tmp_path / "counts.tsv").write_text("\n".join(lines_of(counts_of(TEXT, 4))))
    monkeypatch.setattr(source, "BLOCK_BYTES", 500)
    with splitting(split), no_warning():
        model = daskmaxent.train("counts.tsv", "m", counts=True, shards=3, **options, **EXACT)
    assert_same(model, expected, tmp_path)
    assert model.info()["corpus"] == expected.info()["corpus"] | {"documents": 0}


def test_googles_folder_is_read_as_it_comes(tmp_path):
    counts = counts_of([sentence.replace("d", "<unk>") for sentence in TEXT], 3)
    for length, ngrams in itertools.groupby(sorted(counts, key=len_of), len_of):
        (folder := tmp_path / "web" / f"{length}gms").mkdir(parents=True)
        lines = lines_of({ngram: counts[ngram] for ngram in ngrams})
        text = "\n".join(lines).replace("s>", "S>").replace("<unk>", "<UNK>").encode()
        cut = text.rindex(b"\n", 0, len(text) // 2)
        parts = {f"{length}gm-0000.gz": text[:cut], f"{length}gm-0001.gz": text[cut:]}
        if length == 1:
            parts = {"vocab.gz": text, "vocab_cs.gz": text}
        for name, part in parts.items():
            (folder / name).write_bytes(gzip.compress(part))
        (folder / ("total" if length == 1 else f"{length}gm.idx")).write_text("12345\n")
    command("prepare", "web", "--counts", "-o", "prepared")
    expected = trained([sentence.replace("d", "<unk>") for sentence in TEXT], "text", **EXACT)
    assert_same(trained("prepared", "m", **EXACT), expected, tmp_path)


def len_of(ngram):
    return len(ngram.split())


def test_repeated_padded_and_fractional_lines_add_up(tmp_path):
    thirds = {ngram: f"{count / 3:.6g}" for ngram, count in counts_of(TEXT, 3).items()}
    odd = ["", "<s> <s> a 7", "a </s> <s> 2", "a </s> </s> 2", "never seen 0", "<s> 5"]
    lines = [*lines_of(thirds, " "), *odd, *lines_of(thirds, "  \t"), *lines_of(thirds)]
    model = trained(lines, "m", counts=True, **EXACT)
    assert_same(model, trained(TEXT, "text", **EXACT), tmp_path, within=3e-3)


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize(
    "options",
    [{}, {"order": 2}, {"order": 4}, {"min_count": 5}, {"solver": "iis", "max_iterations": 20}],
    ids=str,
)
def test_counts_with_a_cutoff_give_the_model_of_the_text_with_that_cutoff(tmp_path, options, split):
    lines = lines_of(counts_of(TEXT, 4, cutoff=3))
    with splitting(split):
        expected = trained(TEXT, "text", **EXACT | {"min_count": 3} | options)
        model = trained(lines, "m", counts=True, shards=3, **EXACT | options)
    assert_same(model, expected, tmp_path)


@pytest.mark.parametrize("unlisted", ["<s>", "</s>"])
def test_either_marker_says_how_many_sentences_a_cutoff_has_hidden_the_start_of(tmp_path, unlisted):
    text = ["a b"] * 6 + ["b", "c b", "d a b"]
    counts = counts_of(text, 2, cutoff=2)
    del counts[unlisted]
    model = trained(lines_of(counts), "m", counts=True, order=2, **EXACT)
    assert_same(model, trained(text, "text", order=2, min_count=2, **EXACT), tmp_path)


def test_prepared_counts_keep_what_a_cutoff_has_hidden_at_any_lower_order(tmp_path):
    (tmp_path / "counts").write_text("\n".join(lines_of(counts_of(TEXT, 4, cutoff=3))))
    command("prepare", "counts", "--counts", "--order", 4, "-o", "prepared")
    for order in (1, 3):
        expected = trained(TEXT, "text", order=order, min_count=3, **EXACT)
        assert_same(trained("prepared", "m", order=order, **EXACT), expected, tmp_path)


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize("lengths", [(1, 3), (3,), (4,), (2, 3)], ids=str)
def test_a_model_of_some_orders_expects_each_listed_count(tmp_path, lengths, split):
    """Without a penalty it does so, over the histories that the counts imply."""
    listed = counts_of(TEXT, 4, cutoff=3).items()
    counts = {tuple(g.split()): n for g, n in listed if len_of(g) in lengths}
    lines = [f"{' '.join(ngram)} {count}" for ngram, count in counts.items()]
    with splitting(split):
        model = trained(lines, "m", counts=True, l1=0, sigma2=1e4, shards=3, **EXACT)
    model.export("m.arpa")
    entries, _ = parsed(tmp_path / "m.arpa")
    sentences = counts.pop(("<s>",), 0)
    events = Counter()
    for ngram, count in counts.items():
        shorter = max((length for length in lengths if length < len(ngram)), default=0)
        starts = range(max(shorter, 1) + 1, len(ngram)) if ngram[0] == "<s>" else ()
        for implied in (ngram, *(ngram[:length] for length in starts)):
            events[implied[-3:]] += count
            if shorter:
                events[implied[-shorter:]] -= count
    histories = Counter()
    for ngram, count in events.items():
        histories[ngram[:-1]] += count
    if 1 in lengths:
        totals = {g: n for g, n in counts.items() if len(g) == 1 and g != ("</s>",)}
        for word, total in (totals | {("<s>",): sentences}).items():
            leftover = total - sum(n for g, n in events.items() if g[-2:-1] == word)
            histories[word] += leftover
            histories[()] -= leftover
        assert histories[()] == 0
    for ngram in {ngram[-length:] for ngram in +events for length in (1, 2, 3)}:
        *context, word = ngram
        after = [h for h in histories if list(h[len(h) - len(context) :]) == context]
        expected = sum(histories[h] * 10 ** backed_off(entries, (*h, word)) for h in after)
        observed = sum(n for g, n in events.items() if g[-len(ngram) :] == ngram)
        assert expected == pytest.approx(observed, abs=0.02)


@pytest.mark.parametrize("lengths", [(3,), (4,), (1, 3), (1, 4), (2, 4)], ids=str)
def test_full_counts_of_some_orders_teach_how_sentences_start(tmp_path, lengths):
    text = [sentence for sentence in TEXT if len_of(sentence) > 1]
    counts = {g: n for g, n in counts_of(text, 4).items() if len_of(g) in lengths}
    with no_warning():
        model = daskmaxent.train(lines_of(counts), "m", counts=True, **EXACT)
    expected = trained(text, "text", **EXACT)
    assert_same(model, expected, tmp_path)
    assert model.info()["corpus"]["words"] == expected.info()["corpus"]["words"]


def test_counts_that_never_end_a_sentence_have_no_leftovers(tmp_path):
    counts = {g: n for g, n in counts_of(TEXT, 2).items() if "</s>" not in g}
    with pytest.warns(daskmaxent.InputWarning, match="no </s>"):
        model = daskmaxent.train(lines_of(counts), "m", counts=True, l1=0, sigma2=1e4, **EXACT)
    followers = sum(n for g, n in counts.items() if g.startswith("a "))
    assert 10 ** (model.score("a b", False, False) - model.score("a", False, False)) == (
        pytest.approx(counts["a b"] / followers, abs=1e-3)
    )


def test_a_history_rarer_than_its_continuations_takes_no_tokens_that_are_not_there():
    counts = {"a": 200, "b": 900, "c": 900, "</s>": 1, "c a": 190, "a b": 155}
    counts |= {"c a b": 5, "b a b": 150}
    model = trained(lines_of(counts), "m", counts=True)
    assert model.info()["training"]["objective"] > 0
    [*_, (after_b_a, _, _)] = model.full_scores("b a b", bos=False, eos=False)
    [*_, (after_c_a, _, _)] = model.full_scores("c a b", bos=False, eos=False)
    assert 10**after_b_a > 0.9
    assert 10**after_c_a == pytest.approx(5 / 190, rel=0.5)


def test_srilms_binary_counts_are_named_with_the_command_that_converts_them(save):
    path = save("counts", b"SRILM_BINARY_COUNTS_001\nmaxorder 2\n0 <unk>\n.\n\x80\x9b\0")
    with pytest.raises(InputError, match=r"SRILM's binary counts, not text\. `ngram-count"):
        daskmaxent.train(path, "m", counts=True)


def test_counts_that_no_text_could_have_are_refused():
    """Every `a` comes after `c`, and only 10 of them come before `b`; but `a b` has 900."""
    counts = {"a": 1000, "b": 900, "c": 1000, "</s>": 1000, "c a": 1000, "a b": 900, "c a b": 10}
    with pytest.raises(InputError, match="contradict one another"):
        daskmaxent.train(lines_of(counts | {"<s> c": 1000}), "m", counts=True)


def test_a_cutoff_that_cannot_be_allowed_for_is_named():
    lines = [f"a{number % 23} b{number} c\t40" for number in range(600)]
    with pytest.warns(daskmaxent.InputWarning, match="3-grams seem to have a cutoff.* no 1-grams"):
        daskmaxent.train([*lines, "a1 c </s>\t40"], "m", counts=True)
    with pytest.warns(daskmaxent.InputWarning, match="cutoff, and --classes needs"):
        daskmaxent.train(lines_of(counts_of(TEXT, 3, cutoff=3)), "m", counts=True, classes=2)
    with no_warning():
        daskmaxent.train(lines_of(counts_of(TEXT, 3)), "m", counts=True, classes=2)


@pytest.mark.parametrize("order", [2, 3])
def test_unknown_words_are_taken_as_cut_only_if_there_is_a_cutoff(tmp_path, order):
    options = {"counts": True, "order": order, **EXACT}
    words = trained(TEXT, "text", max_vocab=4).vocabulary
    merged = [" ".join(w if w in words else "<unk>" for w in line.split()) for line in TEXT * 2]
    whole = trained(lines_of(counts_of(TEXT * 2, 3)), "whole", max_vocab=4, **options)
    assert_same(whole, trained(lines_of(counts_of(merged, 3)), "merged", **options), tmp_path)

    cut = trained(lines_of(counts_of(TEXT * 2, 3, cutoff=5)), "cut", max_vocab=4, **options)
    listed = counts_of(merged, 3, cutoff=5)
    known = {ngram: n for ngram, n in listed.items() if "<unk>" not in ngram or " " not in ngram}
    assert_same(cut, trained(lines_of(known), "known", **options), tmp_path)


@pytest.mark.parametrize(("scale", "split"), [(1, 0), (0.37, 4)])
@pytest.mark.parametrize("unlisted", [["</s>"], ["a b"], ["a b", "b", "c a b"]], ids=str)
def test_a_missing_suffix_gets_the_sum_of_its_longer_forms(
    tmp_path, recwarn, unlisted, scale, split
):
    counts = {g: scale * n for g, n in counts_of([*TEXT, "d c a b"], 4).items()}
    options = {"counts": True, "order": 4, "shards": 3, **EXACT}
    expected = trained(lines_of(counts), "whole", **options)
    for ngram in unlisted:
        del counts[ngram]
    with splitting(split):
        model = daskmaxent.train(lines_of(counts), "m", **options)
    weights = exported_weights(expected, tmp_path)
    assert exported_weights(model, tmp_path) == pytest.approx(weights, abs=3e-3)
    assert model.info()["corpus"]["sentences"] == expected.info()["corpus"]["sentences"]
    warned = [str(warning.message) for warning in recwarn]
    assert ["The counts lack" in message for message in warned] == [True] * (unlisted != ["</s>"])


COUNTS = {"<s>": 4, "</s>": 4, "a,": 3, '"b': 4, "<s> a,": 3, 'a, "b': 3, '"b </s>': 4}


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        ("c.csv", "ngram,count\n", lambda g, n: f"{quoted(g)},{n}"),
        ("c.csv.gz", "", lambda g, n: f"{quoted(g)}, {n}"),
        ("c.txt", "", lambda g, n: f'{quoted(g)},"{n}"'),
        ("c.csv", "w1;w2;Freq\r\n", lambda g, n: ";".join([*map(quoted, g.split()), f"{n};\r"])),
        ("c.csv", "11,\n", lambda g, n: f"{quoted(g)},{n}"),
        ("c.csv", "", lambda g, n: f"{g} {n}"),
        ("c.txt", "11\n", lambda g, n: f"{g} {n}"),
        ("c.tsv", "\n\t11\nngram\tcount\n", lambda g, n: f"{g}\t{n}"),
    ],
)
def test_counts_may_be_csv_and_start_with_a_total_or_a_header(tmp_path, name, heading, line):
    text = heading + "".join(f"{line(*item)}\n" for item in COUNTS.items())
    (tmp_path / name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(text.encode()))
    with no_warning():
        model = daskmaxent.train(name, "m", counts=True)
    assert_same(model, trained(lines_of(COUNTS), "expected", counts=True), tmp_path, within=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rank,word,count\n1,a,5\n2,b,3\n", "the columns are 'rank', 'word', 'count'"),
        ("word,count\na,5\nb,3\nc,many\n", "line 4: the count is 'many'"),
        ("count,word\n5,a\n3,b\n", "the count must be the last cell"),
        ("a 1,000\nb 2,000\n", "line 1: the count is '1,000'"),
    ],
)
def test_csv_that_is_not_words_and_a_count_is_refused(tmp_path, text, message):
    (tmp_path / "counts").write_text(text)
    with pytest.raises(InputError, match=message):
        daskmaxent.train("counts", "m", counts=True)


@pytest.mark.parametrize("layout", ["Total\t{}\na\t5\nb\t3\n</s>\t4", "a,5\nb,3\n</s>,4\nTotal,{}"])
def test_a_named_total_is_left_out_but_the_word_is_not(save, layout):
    with pytest.warns(daskmaxent.InputWarning, match="'Total', which is left out"):
        model = daskmaxent.train(save("summed", layout.format(12)), "m", counts=True, order=1)
    assert "Total" not in model
    with no_warning():
        assert "Total" in trained(save("word", layout.format(6)), "m", counts=True, order=1)


@pytest.mark.parametrize(
    "names", [["vocab_cs"], ["vocab", "vocab_cs"], ["vocab_cs", "vocab_cs.gz"]]
)
def test_googles_unigrams_are_read_once_in_either_order(save, names):
    for name in names:
        save(f"web/1gms/{name}", "</S>\t50\n<S>\t50\ntea\t45\nmilk\t5\n")
    save("web/2gms/2gm-0000", "<S> tea\t45\ntea </S>\t45\n")
    model = trained("web", "m", counts=True, order=2)
    assert "milk" in model
    assert model.info()["corpus"] == {"sentences": 50, "words": 50, "documents": 0}


def test_counts_can_be_pruned_and_can_adapt_a_prior(tmp_path):
    lines = lines_of(counts_of(TEXT, 4, cutoff=2))
    trained([line for line in lines if len_of(line) > 4], "m", counts=True, order=4, max_ngrams=40)
    command("export", "m", "-o", "m.arpa")
    assert 35 < len(parsed(tmp_path / "m.arpa")[0]) <= 40
    old = trained(random_table(9, 30), "prior")
    model = trained(lines, "m", counts=True, prior="prior")
    assert model.evaluate(TEXT).perplexity < 0.9 * old.evaluate(TEXT).perplexity


@pytest.mark.parametrize("split", [0, 5])
@pytest.mark.parametrize(("ngram", "change"), [("a b", 1), ("a b", 2), ("b", 1)])
def test_inconsistent_counts_name_the_ngram(tmp_path, split, ngram, change):
    counts = counts_of(["c a b", "c a b", "d a b"], 3) | {ngram: change}
    with (
        splitting(split),
        pytest.raises(InputError, match=f"that of '{ngram}' is {3 - change} less"),
    ):
        daskmaxent.train(lines_of(counts), "m", counts=True, shards=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "cause"),
    [("a b c", "the count is 'c'"), ("7", "has one field"), ("a -2", "the count is '-2'")],
)
def test_a_bad_line_is_placed_or_skipped(tmp_path, line, cause):
    (tmp_path / "counts").write_text(f"a 2\r\n\r\n{line}\r\n</s> 1\r\n")
    with pytest.raises(InputError, match=f"counts, line 3: .*{cause}"):
        daskmaxent.train("counts", "m", counts=True)
    model = trained("counts", "m", counts=True, skip_bad_records=True)
    assert model.vocabulary[3:] == ("a",)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (["a 1"], {"counts": True, "triggers": True}, "--triggers needs the documents"),
        (["a 1"], {"counts": True, "topics": 2}, "--topics needs the documents"),
        (["a 1"], {"counts": True, "automaton": AUTOMATON}, "--automaton needs the documents"),
        (["a 1"], {"counts": True, "weight_column": "n"}, "give one"),
        (["a b\t1999\t5\t2"], {"counts": True}, "counts by year"),
        (["<s> 4"], {"counts": True}, "no n-gram that predicts"),
        (TABLE, {"counts": True}, "this is a table"),
        (TABLE, {"weight_column": "n"}, "no column is named 'n'"),
        (TEXT, {"weight_column": "n"}, "a list has none"),
    ],
)
def test_what_cannot_be_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        daskmaxent.train(data, "m", **options)
