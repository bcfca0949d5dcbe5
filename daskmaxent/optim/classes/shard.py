"""A loaded shard of a model with classes."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Generic, NamedTuple, TypeVar

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.parts import Head, Split
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.util.array_types import Floats

M = TypeVar("M", Subproblem, Head)


class SplitShards(NamedTuple):
    """The numbers of a split subproblem's shards."""

    split: Split
    parts: range
    heads: range

    @property
    def numbers(self) -> range:
        return range(self.parts.start, self.heads.stop)


@dataclass(frozen=True)
class ClassShard(Generic[M]):
    """It holds some whole subproblems, or one part or one head of a split one."""

    number: int
    factorization: ClassFactorization
    members: list[M]
    split: SplitShards | None = None

    @property
    def is_head(self) -> bool:
        return self.split is not None and self.number in self.split.heads

    @property
    def size(self) -> int:
        return sum(member.features.size for member in self.members)

    def with_weights(self, weights: Floats) -> list[tuple[M, Floats]]:
        """Pair each member with a view of its weights. The shard's are those of each in turn."""
        bounds = accumulate((member.features.size for member in self.members), initial=0)
        views = [weights[first:end] for first, end in pairwise(bounds)]
        return list(zip(self.members, views, strict=True))
