"""N-gram features. One fires for its word when the sentence so far ends in its context."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.features.pairs import merge_pairs
from daskmaxent.features.template import FeatureBatches, PenaltyGroup, PriorMapping, WordTemplate
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import NgramTerms, Pairs, histories_of, history_columns
from daskmaxent.storage import files
from daskmaxent.storage.arrow import EMPTY, format_phrases
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, END, START, Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number, whole_numbers

_ORDER = Option("The length of the longest n-gram [3].", "N", whole_number(1, 20))
_MIN_COUNT_HELP = (
    "The least count of an n-gram of order 2 and up; or one for each order from 1, of which the "
    "first limits the vocabulary [1]."
)

_MAX_ALPHABET_PERPLEXITY = 64
"""The unigram perplexity of characters is about 20, and that of words or pieces some hundreds."""
_MIN_TOKENS_TO_JUDGE = 100_000
_FIRST_LONG_ORDER = 7


def _has_small_alphabet(vocabulary: Vocabulary) -> bool:
    tokens = vocabulary.counts.sum()
    if tokens < _MIN_TOKENS_TO_JUDGE:
        return False
    shares = vocabulary.counts[vocabulary.counts > 0] / tokens
    return bool(np.exp(-(shares * np.log(shares)).sum()) < _MAX_ALPHABET_PERPLEXITY)


def _parse_min_counts(flag: str, value: Any) -> tuple[int, ...]:
    counts = whole_numbers(flag, value, 2**31 - 1)
    if list(counts) != sorted(counts):
        raise InputError(
            f"{flag} {','.join(map(str, counts))} falls with the order, so an n-gram could "
            "outlive its own suffix; give numbers that rise or stay the same"
        )
    return counts


@dataclass
class NgramOptions(OptionGroup):
    order: Annotated[int | None, _ORDER] = None
    min_count: Annotated[Any, Option(_MIN_COUNT_HELP, "N[,N...]", _parse_min_counts)] = 1


@dataclass(frozen=True)
class NgramTemplate(WordTemplate[NgramTerms]):
    """Its state is the bytes of the last `order - 1` ids, last word first."""

    name = "ngram"
    options = NgramOptions
    flag = "--order"
    terms_type = NgramTerms
    has_arpa_form = True
    supports_classes = True
    in_use = True

    order: int = 3
    min_count: int = 1
    """A word that is seen less often is left out of the vocabulary."""
    min_count_option: tuple[int, ...] = (1,)
    """In `--min-count`, a single number is for orders 2 and up, but a list starts at order 1."""

    @classmethod
    def from_model(cls, description: Json) -> Self:
        return cls(description["order"])

    def resolved(self, options: NgramOptions, normalizer: Normalizer, encoding: str | None) -> Self:
        counts = options.min_count or (1,)
        min_word_count = counts[0] if len(counts) > 1 and counts[0] > 1 else self.min_count
        return type(self)(options.order or self.order, min_word_count, counts)

    @property
    def cutoffs(self) -> tuple[int, ...]:
        """The minimum count of each order from 2 up. The option's last number repeats."""
        counts = self.min_count_option
        if len(counts) > self.order:
            raise InputError(
                f"--min-count has {len(counts)} numbers, but the order is {self.order}; "
                "give one for each order at most"
            )
        return tuple(counts[min(n, len(counts) - 1)] for n in range(1, self.order))

    def corpus_settings(self) -> Json:
        return {"order": self.order, "min_count": self.min_count}

    def identity(self) -> Json:
        return {"order": self.order, "min_count": [self.min_count, *self.cutoffs]}

    def conflict(self, prepared: Self) -> str | None:
        # A lower order only leaves some columns unread.
        widened = replace(self, order=max(self.order, prepared.order))
        return WordTemplate.conflict(widened, prepared)

    def prior_requirement(self, adapted: Self) -> str | None:
        return f"--order {self.order} or more" if adapted.order < self.order else None

    def initial_state(self, bos: bool) -> bytes:
        history = [START if bos else ABSENT, *[ABSENT] * self.order]
        return np.array(history[: self.order - 1], np.int32).tobytes()

    def read(self, tokens: Tokens, state: bytes) -> tuple[Columns, bytes]:
        history = np.frombuffer(state, np.int32).copy()
        histories = np.empty((len(history), len(tokens.words)), np.int32)
        _fill_histories(tokens.words, history, histories)
        return dict(zip(history_columns(self.order), histories, strict=True)), history.tobytes()

    @property
    def max_firing(self) -> int:
        return self.order

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> NgramTerms:
        """Select the shared n-grams. Each shard finds its local ones among its rows."""
        split = SplitContexts.from_table(prepared.read("split_contexts")).up_to(self.order - 1)
        table = prepared.read("split_ngrams")
        table = take_rows(table, table["cause"] < len(split.parent))
        cutoffs = np.array([1, *self.cutoffs])[split.lengths()[table["cause"]]]
        kept = (cutoffs == 1) | (table["count"] >= cutoffs)  # A weighted count may be below 1.
        pairs = Pairs(table["cause"][kept], table["word"][kept])
        return NgramTerms(self.order, len(vocabulary), pairs, self.cutoffs, split=split)

    def groups(self, terms: NgramTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        longer = PenaltyGroup("", 0, (0.7, 6.0), tuned_with="4-gram", when_pruned=(2.0, 1.5))
        groups = [
            # `<s>` is never predicted, so its place among the unigrams holds no feature.
            PenaltyGroup("1-gram", 0, (0.2, 6.0), unused=1, when_pruned=(1.0, 1.5)),
            PenaltyGroup("2-gram", 0, (0.25, 6.0), when_pruned=(2.0, 1.5)),
            PenaltyGroup("3-gram", 0, (0.7, 6.0), when_pruned=(1.4, 1.5)),
            *(longer._replace(name=f"{n}-gram") for n in range(4, self.order + 1)),
        ]
        if _has_small_alphabet(vocabulary):
            # Such an n-gram says little more than its suffix, so the long ones are held tighter.
            for index in range(2, len(groups)):
                is_long = index >= _FIRST_LONG_ORDER - 1
                groups[index] = groups[index]._replace(penalty=(0.5, 1.5 if is_long else 6.0))
        sizes = np.bincount(terms.split.lengths()[terms.pairs.context], minlength=self.order)
        sizes[0] = terms.outcomes
        return [group._replace(size=int(size)) for group, size in zip(groups, sizes, strict=False)]

    def merge_prior(
        self, terms: NgramTerms, prior: NgramTerms, weights: Floats, mapping: PriorMapping
    ) -> tuple[NgramTerms, Floats]:
        """Tasks send the prior's n-grams to their shards. The coordinator sees only shared ones."""
        ids, dropped = mapping.word_ids, mapping.dropped_word
        arguments = (
            (read, ids, dropped, mapping.routing, files.join(mapping.scratch, f"prior-{part}"))
            for part, read in enumerate(prior.partition_readers)
        )
        pieces, shared_parts = zip(*mapping.runtime.map(_shuffle_prior, arguments), strict=True)
        contexts, words, weights = concatenate(list(shared_parts)).values()
        is_unigram = contexts == 0
        prior_pairs = Pairs(contexts[~is_unigram], words[~is_unigram])
        pairs, centre = merge_pairs(terms.pairs, prior_pairs, weights[~is_unigram], dropped)
        word_count = len(mapping.vocabulary)
        unigram_centre = np.bincount(words[is_unigram], weights[is_unigram], word_count)
        merged = replace(terms, outcomes=word_count, pairs=pairs, prior_pieces=pieces)
        return merged, np.concatenate([unigram_centre, centre])

    def stored(self, terms: NgramTerms, weights: Floats) -> FolderContent:
        word_count = terms.outcomes
        contexts = np.pad(terms.pairs.context, (word_count, 0))
        histories = terms.split.histories(self.order - 1).take(contexts, axis=1)
        table: Columns = dict(zip(history_columns(self.order), histories, strict=True))
        table["word"] = np.concatenate([np.arange(word_count, dtype=np.int32), terms.pairs.word])
        table["weight"] = weights
        table = {name: column[START + 1 :] for name, column in table.items()}
        return {"ngrams-shared": table}, {"order": self.order}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[NgramTerms, Floats]:
        """The n-grams may be too many to hold, so their weights stay in the tables."""
        names = (name for name in model.file_infos if name.startswith("ngrams-"))
        readers = tuple(partial(model.read, name) for name in names)
        terms = NgramTerms(self.order, len(vocabulary), Pairs.none(), partition_readers=readers)
        return terms, np.empty(0)

    def list_features(self, terms: NgramTerms, weights: Floats, words: pa.Array) -> FeatureBatches:
        for read in terms.partition_readers:
            table = read()
            columns = [table[name] for name in history_columns(self.order)]
            lengths = sum((column != ABSENT for column in columns), np.zeros_like(table["word"]))
            for length in range(self.order):
                rows = np.flatnonzero(lengths == length)
                history = [column[rows] for column in reversed(columns[:length])]  # Oldest first.
                contexts = format_phrases(words, history) if length else pa.repeat(EMPTY, len(rows))
                yield contexts, table["word"][rows], table["weight"][rows]

    def shard_tables(
        self, shard: int, tree: NgramTree, first_local: int, local_weights: Floats
    ) -> dict[str, Columns]:
        histories = tree.context_words().take(tree.feature_context[first_local:], axis=1)
        table: Columns = dict(zip(history_columns(self.order), histories, strict=True))
        table |= {"word": tree.feature_word[first_local:], "weight": local_weights}
        return {f"ngrams-{shard:05}": table}


@kernel(KernelUse.BOTH)
def _fill_histories(words: Ints, history: Ints, histories: IntRows) -> None:
    """Fill [words back - 1, token], and advance `history` past the last token."""
    for back in range(len(history)):
        # A row of histories is the row above it, one token late.
        nearer = histories[back - 1] if back else words
        after_end = ABSENT if back else START
        word = history[back]
        for token in range(len(words)):
            histories[back, token] = word
            word = after_end if words[token] == END else nearer[token]
        history[back] = word


def _shuffle_prior(
    read: Callable[[], Columns], word_ids: Ints, dropped_word: int, routing: Routing, path: str
) -> tuple[ShuffleFile, Columns]:
    """Write a prior's partition as a piece for each shard. Return the n-grams that are shared."""
    table = read()
    history_ids = np.append(word_ids, np.int32(ABSENT))  # As an index, ABSENT then finds itself.
    words = word_ids[table.pop("word")]
    rows = {"word": words, "weight": table.pop("weight")}
    rows |= {name: history_ids[column] for name, column in table.items()}
    contexts, older = routing.split.longest(histories_of(rows), len(words))
    is_local = (older != ABSENT) & (words != dropped_word)
    is_shared = (older == ABSENT) & (words != dropped_word)
    pieces = ShuffleFile.write(path, routing.partition(take_rows(rows, is_local)))
    shared = {"context": contexts, "word": words, "weight": rows["weight"]}
    return pieces, take_rows(shared, is_shared)
