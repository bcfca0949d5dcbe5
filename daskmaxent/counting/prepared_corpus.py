"""Reading a prepared corpus, which is a folder as docs/formats.md describes.

The description holds the settings under `recipe`, a digest of the text, the topics, and each
shard's size. These are the tables, with their columns:

vocabulary (word, count, shard)
    `shard` is where the word's histories go, unless it is split.
spellings, tokenizer
    As in a model.
left_out (word)
    The words, as text, that became `<unk>`. Since version 2.
shard-00000... (before_1..., word, count; topic and state if used)
    Distinct events, sorted by history. `count` is a double unless a shard's are all whole and fit
    in 32 bits. Version 1 has only the latter. With window features there is a row for each token,
    and also `position` and `earlier`: the words before it in the corpus, and in its document. Past
    the longest window, `earlier` may be an undercount.
leftovers-00000... (as a shard, with 0 for the word)
    The tokens that each history gains or loses under a cutoff, times the description's
    `leftover_share`. Without that entry, the counts must be prepared again.
held_out (as a shard, with `count` only if rows are weighted)
    Each token that training may hold out, which the shards have too. Since version 2.
held_text-00000... (word, starts_document)
    With a cache: those tokens in order.
stream-00000... (word)
    With window features: the corpus's words in order. Under --drop-unknown an unknown one is 0.
topic_counts, state_counts (cause, word, observed, expected)
    The pairs that were seen twice or more.
split_contexts (parent, word)
    The empty context, and then each split one as a row above it and one older word.
split_ngrams (cause, word, count)
    Their n-grams. `cause` is a row of `split_contexts`.
placed_branches (context, word, shard)
    Where the histories go that have this word before this split context. The hash in
    `objective/routing.py` places the rest.

A template may add a table of its chosen pairs (cause, word). Before version 3, the split contexts
are the first `split_words` words, and no branch is placed. Their n-grams are in `split_bigrams`,
whose `cause` is the word.
"""

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.objective.routing import PlacedBranches, Routing
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderType
from daskmaxent.text.subwords.storing import stored_tokenizer

PREPARED = FolderType("prepared corpus", 3, "Prepare it again from the text.")


def shard_name(number: int) -> str:
    return f"shard-{number:05}"


def leftovers_name(number: int) -> str:
    return f"leftovers-{number:05}"


class PreparedCorpus(Folder):
    @property
    def config(self) -> CorpusConfig:
        recipe = self.description["recipe"]
        return CorpusConfig.from_json(recipe, stored_tokenizer(self, recipe))

    @property
    def shards(self) -> int:
        return len(self.description["shard_tokens"])

    @property
    def has_leftovers(self) -> bool:
        """Whether it was made from count files that a cutoff has thinned."""
        return bool(self.description.get("leftover_share"))

    def leftovers(self, number: int) -> list[Columns]:
        """Return the shard's rows that count for their histories alone, as one table or none."""
        if not self.has_leftovers or leftovers_name(number) not in self.file_infos:
            return []
        rows = self.read(leftovers_name(number))
        return [rows | {"count": rows["count"] * float(self.description["leftover_share"])}]

    def shard_bytes(self, number: int) -> int:
        names = {shard_name(number), leftovers_name(number)}
        return sum(self.file_infos[name].size for name in names if name in self.file_infos)

    def routing(self) -> Routing:
        split = SplitContexts.from_table(self.read("split_contexts"))
        placed = PlacedBranches(**self.read("placed_branches"))
        return Routing(self.shards, self.read("vocabulary")["shard"], split, placed)

    def read(self, name: str) -> Columns:
        """Before format version 3, only the first `split_words` words could be split."""
        if self.version < 3 and name == "split_contexts":
            return SplitContexts.of_first_words(self.description["split_words"]).to_table()
        if self.version < 3 and name == "placed_branches":
            return PlacedBranches()._asdict()
        if self.version < 3 and name == "split_ngrams":
            bigrams = super().read("split_bigrams")
            return bigrams | {"cause": bigrams["cause"] + 1}
        return super().read(name)
