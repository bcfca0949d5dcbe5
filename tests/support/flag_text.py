"""A small text that every training flag bears on, and what the manual's rules make of it."""

import unicodedata
from collections import Counter
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

from corpora import AUTOMATON

# Each way of normalising changes a common word, and each limit on the vocabulary drops other words.
DOCUMENTS = [
    ("t3", ['c " Ia f "', 'b\xa0b b " A " Ia', "Ia ( \xe9 ) a"]),
    ("t2", ["b A g", "a ( Ia ) a b\xa0b", "e\u0301 c a a"]),
    ("t1", ['( e\u0301 ( A ) ( " )', '" c', 'b a c ( " b']),
    ("t3", ['" b\xa0b " Ia', "( A Ia b", '( " Ia "', ") c"]),
    ("t2", ["a b A ( \xe9", "A a Ia ) e\u0301 a"]),
    ("t1", ["( c ) b ( c", "\xe9 ( c Ia )"]),
]
# Its labels come in another order. It lacks words, has one more, and has the rare `g`.
PRIOR_DOCUMENTS = [
    ("t0", [") b ) ( a c"]),
    ("t1", [") ) A b c ) c a", "b\xa0b b g", "a a b", "b ) b A ) b c b"]),
    ("t2", [") z )", "a b b\xa0b c"]),
    ("t0", ["( a"]),
]
LISTED = ["a", "A", "Ia", "b", "c", "(", ")", "\xe9", "f", "never"]
LISTED_NON_WORDS = ["<UNK>", "<blk>"]
DEV_LINES = ["u1 a c a", "u2 c ( a c"]
BAD_RECORD = "d0\tt3\ta \0\t1"
TIMES = [1, 2.5, 0.25]
"""What the rows count for under --weight-column, in turn."""


def plain_lines(documents):
    lines = []
    for number, (_, sentences) in enumerate(documents):
        lines += [f"u{number}-{place} {text}" for place, text in enumerate(sentences)]
        lines.append("")
    return lines[:-1]


def table_lines(documents, options):
    header = "id\tlabel\tbody" if "text_column" in options else "doc\ttopic\ttext"
    lines, times = [f"{header}\ttimes"], cycle(TIMES)
    for number, (label, sentences) in enumerate(documents):
        lines += [f"d{number}\t{label}\t{text}\t{next(times)}" for text in sentences]
    return lines


def write_inputs(folder, documents, options):
    """Write the files that the options name, in their encoding. Return the corpus's path."""

    def save(name, lines):
        (folder / name).write_text("\n".join(lines) + "\n", options.get("encoding", "utf-8"))
        return folder / name

    save("words", LISTED + LISTED_NON_WORDS)
    save("dev.txt", DEV_LINES)
    save("states", AUTOMATON.read_text("utf-8").splitlines())
    is_plain = "utterance_ids" in options
    lines = plain_lines(documents) if is_plain else table_lines(documents, options)
    if "skip_bad_records" in options:
        lines.insert(2, BAD_RECORD)
    return save("text" if is_plain else "text.tsv", lines)


class Token(NamedTuple):
    label: str
    history: tuple[str, ...]
    word: str
    times: float
    """What it counts for in training."""


class Reading:
    """The words and counts of DOCUMENTS under some options. It shares no code with the product."""

    def __init__(self, options):
        self.options = options
        self.order = options.get("order", 3)
        self.min_count = options.get("min_count", [0])[0]
        self.documents = [(label, list(map(self.words_of, texts))) for label, texts in DOCUMENTS]

    def words_of(self, text):
        if "verbatim" in self.options:
            return text.split(" ")
        if "language" in self.options:
            text = text.replace("I", "\u0131")
        if "lowercase" in self.options:
            text = text.lower()
        return unicodedata.normalize("NFC", text).split()

    def weighted_sentences(self):
        is_weighted = "weight_column" in self.options and "utterance_ids" not in self.options
        times = cycle(TIMES if is_weighted else [1])
        for label, sentences in self.documents:
            for words in sentences:
                yield label, words, next(times)

    @cached_property
    def vocabulary(self):
        counts = Counter()
        for _, words, times in self.weighted_sentences():
            for word in words:
                counts[word] += times
        candidates = self.words_of(" ".join(LISTED)) if "vocab" in self.options else counts
        passing = {word for word in candidates if counts[word] >= self.min_count}
        ranked = sorted(passing, key=lambda word: (-counts[word], word))
        kept = ranked[: self.options.get("max_vocab")]
        return {"<s>", "</s>", "<unk>", *kept, *self.words_of_prior()}

    def words_of_prior(self):
        documents = PRIOR_DOCUMENTS if "prior" in self.options else []
        return {word for _, texts in documents for text in texts for word in self.words_of(text)}

    def tokens(self):
        for label, words, times in self.weighted_sentences():
            history = ("<s>",)
            for written in [*words, "</s>"]:
                word = written if written in self.vocabulary else "<unk>"
                is_dropped = word == "<unk>" and "drop_unknown" in self.options
                yield Token(label, history, word, 0 if is_dropped else times)
                history = (*history, word)[1 - self.order :]

    def ngram_counts(self):
        """Return the counts by context and word, from bigrams up."""
        counts = Counter()
        for _, history, word, times in self.tokens():
            for start in range(len(history)):
                counts[history[start:], word] += times
        return +counts

    def topic_pairs(self):
        """The labels and words that occur together twice, and not exactly as often as by chance."""
        together, by_label, by_word = Counter(), Counter(), Counter()
        for label, _, word, times in self.tokens():
            together[label, word] += times
            by_label[label] += times
            by_word[word] += times
        return {
            (label, word)
            for (label, word), count in together.items()
            if count >= 2 and count * together.total() != by_label[label] * by_word[word]
        }
