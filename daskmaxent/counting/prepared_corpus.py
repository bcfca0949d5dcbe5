"""Reading a prepared corpus. docs/formats.md describes its tables."""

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
