"""The interface between the trainer and a sort of model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from daskmaxent.optim.penalties import Penalties
from daskmaxent.storage.folder import Draft, Json
from daskmaxent.training.fitter import Fitter
from daskmaxent.training.saving import WeightTables

DevLoss = Callable[[], float]
"""Returns the log perplexity of the text of --tune under the present weights."""


class PruningResult(NamedTuple):
    unpruned_size: int
    round_sizes: list[int]
    penalties: Penalties
    """Those that the manifest is to record."""


class Estimator(Protocol):
    """A model's features and their solver.

    Its constructor builds the features, checks that they fit the memory and the disks, and sets the
    initial weights. It is then ready to be fitted, or to be restored from a checkpoint.
    """

    fitter: Fitter[Any]
    default_penalties: Penalties
    tuned_together: list[list[str]]
    """The sets of groups whose penalties move as one, in the order in which they are tuned."""
    shard_sizes: list[dict[str, int]]
    """Each shard's `tokens`, `ngrams` and `work`, for the manifest."""
    description: Json
    """Any entries of the manifest that only this sort of model has."""

    def start(self, penalties: Penalties, dev_loss: DevLoss | None) -> Penalties:
        """Do whatever must come before the first fit, and return the penalties for that fit."""

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        """Prune and refit a model that was fitted with these penalties."""

    def weight_tables(self, draft: Draft) -> Iterator[WeightTables]:
        """Yield the present weights. Tasks write the shards' tables to the draft themselves."""
