"""Reading a prepared corpus. docs/formats.md describes its tables."""

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.objective.routing import Routing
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
        shard_of_word = self.read("vocabulary")["shard"]
        return Routing(self.shards, self.description["split_words"], shard_of_word)
