"""N-gram features: the sentence so far ends in this context, and the word is that one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.features.pairs import PairCounts, counts_less, unite
from daskmaxent.features.template import (
    FeatureTemplate,
    Listing,
    PenaltyGroup,
    PriorMapping,
    WordTemplate,
)
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import NgramTerms, Pairs, history_columns
from daskmaxent.storage import files
from daskmaxent.storage.arrow import EMPTY, format_phrases
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, END, START, Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number, whole_numbers

_MIN_COUNT_HELP = (
    "The least count of an n-gram of order 2 and up; or one for each order from 1, of which the "
    "first limits the vocabulary [1]."
)


def _rising(flag: str, value: Any) -> tuple[int, ...]:
    counts = whole_numbers(flag, value, 2**31 - 1)
    if list(counts) != sorted(counts):
        raise InputError(
            f"{flag} {','.join(map(str, counts))} falls with the order, so an n-gram could "
            "outlive its own suffix; give numbers that rise or stay the same"
        )
    return counts


@dataclass
class NgramOptions(OptionGroup):
    order: Annotated[int | None, Option("The longest n-gram [3].", "N", whole_number(1, 20))] = None
    min_count: Annotated[Any, Option(_MIN_COUNT_HELP, "N[,N...]", _rising)] = 1


@kernel(KernelUse.BOTH)
def _walk(words: Ints, history: Ints, histories: IntRows) -> None:
    """Fill [words back - 1, token], and leave in `history` what follows the last token."""
    for back in range(len(history)):
        # A row of histories is the row above it, one token late.
        nearer = histories[back - 1] if back else words
        after_end = ABSENT if back else START
        word = history[back]
        for token in range(len(words)):
            histories[back, token] = word
            word = after_end if words[token] == END else nearer[token]
        history[back] = word


def _route(
    read: Callable[[], Columns], ids: Ints, forgotten: int, routing: Routing, path: str
) -> tuple[ShuffleFile, Columns]:
    """Write a prior's partition as a piece for each shard; return the n-grams that are shared."""
    table = read()
    history_ids = np.append(ids, np.int32(ABSENT))  # So that ABSENT, as an index, stays itself.
    words = ids[table.pop("word")]
    absent = np.full(len(words), ABSENT, np.int32)
    rows = {"before_1": absent, "before_2": absent, "word": words, "weight": table.pop("weight")}
    rows |= {name: history_ids[column] for name, column in table.items()}
    is_shared = (rows["before_1"] < routing.split_words) & (rows["before_2"] == ABSENT)
    own, shared = (words != forgotten) & ~is_shared, (words != forgotten) & is_shared
    pieces = ShuffleFile.write(path, routing.partition({name: rows[name][own] for name in rows}))
    return pieces, {name: rows[name][shared] for name in ("before_1", "word", "weight")}


@dataclass(frozen=True)
class NgramTemplate(WordTemplate[NgramTerms]):
    name, options, flag = "ngram", NgramOptions, "--order"
    terms_type, has_arpa_form, supports_classes, in_use = NgramTerms, True, True, True

    order: int = 3
    min_count: int = 1
    """Of words."""
    least_counts: tuple[int, ...] = (1,)
    """As given: a single number is for n-grams alone, and a list starts with the one for words."""

    @classmethod
    def from_model(cls, description: Json) -> Self:
        return cls(description["order"])

    def resolved(self, options: NgramOptions, rules: Normalizer, encoding: str | None) -> Self:
        counts = options.min_count or (1,)
        of_words = counts[0] if len(counts) > 1 and counts[0] > 1 else self.min_count
        return type(self)(options.order or self.order, of_words, counts)

    @property
    def cutoffs(self) -> tuple[int, ...]:
        """For orders 2 and up. The last number given stands for the orders after it."""
        given = self.least_counts
        if len(given) > self.order:
            raise InputError(
                f"--min-count has {len(given)} numbers, but the order is {self.order}; "
                "give one for each order at most"
            )
        return tuple(given[min(n, len(given) - 1)] for n in range(1, self.order))

    def corpus_settings(self) -> Json:
        return {"order": self.order, "min_count": self.min_count}

    def identity(self) -> Json:
        return {"order": self.order, "min_count": [self.min_count, *self.cutoffs]}

    def conflict(self, prepared: Self) -> str | None:
        # A lower order only leaves some columns unread.
        return FeatureTemplate.conflict(
            replace(self, order=max(self.order, prepared.order)), prepared
        )

    def prior_requirement(self, adapted: Self) -> str | None:
        return f"--order {self.order} or more" if adapted.order < self.order else None

    def initial_state(self, bos: bool) -> bytes:
        history = [START if bos else ABSENT, *[ABSENT] * self.order][: self.order - 1]
        return np.array(history, np.int32).tobytes()

    def read(self, tokens: Tokens, memory: bytes) -> tuple[Columns, bytes]:
        history = np.frombuffer(memory, np.int32).copy()
        histories = np.empty((len(history), len(tokens.words)), np.int32)
        _walk(tokens.words, history, histories)
        return dict(zip(history_columns(self.order), histories, strict=True)), history.tobytes()

    def without_rows(self, name: str, table: Columns, held: Columns) -> Columns:
        if name != "split_bigrams" or self.order == 1:
            return table
        return counts_less(table, "count", PairCounts.of(held["before_1"], held["word"]), 1)

    @property
    def most_firing(self) -> int:
        return self.order

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> NgramTerms:
        """Only the shared ones: each shard finds its own among its rows."""
        table = prepared.read("split_bigrams")
        kept = table["count"] >= self.cutoffs[0] if self.order > 1 else slice(0)
        bigrams = Pairs(table["cause"][kept], table["word"][kept])
        return NgramTerms(self.order, len(vocabulary), bigrams, self.cutoffs)

    def groups(self, terms: NgramTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        # `<s>` is never predicted, so its place among the unigrams holds no feature.
        longer = PenaltyGroup("", 0, (0.7, 6.0), tuned_with="4-gram", when_pruned=(2.0, 1.5))
        return [
            PenaltyGroup("1-gram", terms.outcomes, (0.2, 6.0), unused=1, when_pruned=(1.0, 1.5)),
            PenaltyGroup("2-gram", len(terms.bigrams.word), (0.25, 6.0), when_pruned=(2.0, 1.5)),
            PenaltyGroup("3-gram", 0, (0.7, 6.0), when_pruned=(1.4, 1.5)),
            *(longer._replace(name=f"{n}-gram") for n in range(4, self.order + 1)),
        ][: self.order]

    def unite(
        self, ours: NgramTerms, theirs: NgramTerms, weights: Floats, into: PriorMapping
    ) -> tuple[NgramTerms, Floats]:
        """Tasks send the prior's n-grams to their shards; the coordinator sees only the shared."""
        ids, size = into.word_ids, len(into.vocabulary)
        arguments = (
            (
                read,
                ids,
                into.dropped_word,
                into.routing,
                files.join(into.scratch, f"prior-{number}"),
            )
            for number, read in enumerate(theirs.partition_readers)
        )
        pieces, parts = zip(*into.runtime.map(_route, arguments), strict=True)
        last, word, weight = concatenate(list(parts)).values()
        alone = last == ABSENT
        shared = Pairs(last[~alone], word[~alone])
        bigrams, centre = unite(ours.bigrams, shared, weight[~alone], into.dropped_word)
        united = replace(ours, outcomes=size, bigrams=bigrams, prior_pieces=pieces)
        return united, np.concatenate([np.bincount(word[alone], weight[alone], size), centre])

    def stored(self, terms: NgramTerms, weights: Floats) -> FolderContent:
        names, size = history_columns(self.order), terms.outcomes
        table = {name: np.full(terms.size, ABSENT, np.int32) for name in names}
        if names:
            table[names[0]][size:] = terms.bigrams.cause
        table["word"] = np.concatenate([np.arange(size, dtype=np.int32), terms.bigrams.word])
        table["weight"] = weights
        table = {name: column[START + 1 :] for name, column in table.items()}
        return {"ngrams-shared": table}, {"order": self.order}

    def shard_tables(
        self, number: int, tree: NgramTree, first: int, weights: Floats
    ) -> dict[str, Columns]:
        histories = tree.context_words().take(tree.feature_context[first:], axis=1)
        table: Columns = dict(zip(history_columns(self.order), histories, strict=True))
        table |= {"word": tree.feature_word[first:], "weight": weights}
        return {f"ngrams-{number:05}": table}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[NgramTerms, Floats]:
        """They may be too many to hold, so their weights stay in the tables."""
        stored = tuple(partial(model.read, n) for n in model.file_infos if n.startswith("ngrams-"))
        return NgramTerms(
            self.order, len(vocabulary), Pairs.none(), partition_readers=stored
        ), np.empty(0)

    def list_features(self, terms: NgramTerms, weights: Floats, words: pa.Array) -> Listing:
        for table in (read() for read in terms.partition_readers):
            histories = [table[name] for name in history_columns(self.order)]
            lengths = sum((each != ABSENT for each in histories), np.zeros_like(table["word"]))
            for length in range(self.order):
                rows = np.flatnonzero(lengths == length)
                oldest_first = [each[rows] for each in histories[:length][::-1]]
                contexts = (
                    format_phrases(words, oldest_first) if length else pa.repeat(EMPTY, len(rows))
                )
                yield contexts, table["word"][rows], table["weight"][rows]
