"""The memory that training takes, by what it is for. The figures count the arrays' bytes."""

from typing import Any, NamedTuple

from daskmaxent.counting.corpus_size import RunSize
from daskmaxent.counting.recipe import CorpusConfig
from daskmaxent.symbols.alphabet import WORD_COPIES

_STEP_BYTES = 300
"""For each shared feature, in the coordinator between sweeps, when no task runs."""
_COORDINATOR_BYTES = 170
"""The same during a sweep."""
_TASK_BYTES = 30
"""The same in every task."""
_DENSE_TASK_BYTES = 180
"""With other features than n-grams, a shard holds all the shared ones."""
_LOADED_BYTES, _VISIT_BYTES, _SUMS_BYTES = 36, 12, 32
_CONDITIONED_BYTES, _ROW_BYTES = 70, 60
_BRANCH_BYTES = 148


def bytes_between_sweeps(shared_features: Any, word_bytes: float) -> Any:
    """What the coordinator needs to take a step, or to read or write the vocabulary."""
    return _STEP_BYTES * shared_features + WORD_COPIES * word_bytes


class MemoryEstimate(NamedTuple):
    """Every n-gram is taken to have a context of its own, as nearly all long ones have."""

    order: int
    is_conditioned: bool
    by_token: bool
    columns: int = 1
    """Of the sums, for each feature."""

    @classmethod
    def of(cls, recipe: CorpusConfig, size: RunSize) -> "MemoryEstimate":
        """Before the features are chosen."""
        columns = sum(kind.most_firing for kind in recipe.templates) if size.is_iis else 1
        return cls(recipe.order, size.total.conditions > 0, recipe.keeps_every_token, columns)

    @property
    def ngrams_a_token(self) -> int:
        """The most that it adds to a shard."""
        return max(self.order - 1, 1)

    def loaded_bytes(self, ngrams: Any, tokens: Any) -> Any:
        each = _LOADED_BYTES + _CONDITIONED_BYTES * self.is_conditioned
        return each * ngrams + _ROW_BYTES * self.by_token * tokens

    def visit_bytes(self, ngrams: Any, tokens: Any) -> Any:
        """Loading a shard, summing over it, or writing its part of the model."""
        most = max(_SUMS_BYTES + 10 * (self.columns - 1), 8 * (self.order - 1))
        return self.loaded_bytes(ngrams, tokens) + (_VISIT_BYTES + most) * ngrams

    def branch_bytes(self, ngrams: Any) -> Any:
        """What solving its largest branch adds to that."""
        return (_BRANCH_BYTES - _SUMS_BYTES) * ngrams

    def shared_bytes(self, features: Any, tasks: int) -> Any:
        """What they take from each task, with its part of the coordinator's."""
        is_dense = self.is_conditioned or self.by_token
        own = _DENSE_TASK_BYTES + 24 * (self.columns - 1) if is_dense else _TASK_BYTES
        return (own + (_COORDINATOR_BYTES + 16 * (self.columns - 1)) / tasks) * features
