"""Reading a prepared corpus. docs/formats.md describes its tables."""

from daskmaxent.counting.recipe import Recipe
from daskmaxent.expansion.routing import Routing
from daskmaxent.storage.folder import Folder, FolderType

PREPARED = FolderType("prepared corpus", 2, "Prepare it again from the text.")


def shard_name(number: int) -> str:
    return f"shard-{number:05}"


class Prepared(Folder):
    @property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.description["recipe"])

    @property
    def shards(self) -> int:
        return len(self.description["shard_tokens"])

    def routing(self) -> Routing:
        shard_of_word = self.read("vocabulary")["shard"]
        return Routing(self.shards, self.description["split_words"], shard_of_word)
