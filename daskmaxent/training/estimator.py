"""The interface between the trainer and a sort of model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from daskmaxent.optim.penalties import Penalties
from daskmaxent.storage.folder import Draft, FileInfo, Json
from daskmaxent.training.fitter import Fitter
from daskmaxent.util.array_types import Ints

DevLoss = Callable[[], float]
"""Returns the log perplexity of the text of --tune under the present weights."""


class ShardSize(NamedTuple):
    tokens: int
    features: int
    work: int
    """The terms that one pass over the shard adds up."""
    largest_part: int
    """The features of its largest branch or subproblem."""
    groups: dict[str, int]
    """The local n-grams in each penalty group. A model with classes has none."""


class PruningResult(NamedTuple):
    unpruned_size: int
    round_sizes: list[int]
    penalties: Penalties
    """Those that the manifest is to record."""

    def to_json(self, max_ngrams: int) -> Json:
        return {"max_ngrams": max_ngrams, "whole": self.unpruned_size, "rounds": self.round_sizes}


class Estimator(Protocol):
    """A model's features, and the `Fitter` that runs a solver on them until it stops.

    Its constructor builds the features, checks that they fit the memory and the disks, and sets the
    initial weights. It is then ready to be fitted, or to be restored from a checkpoint.
    """

    fitter: Fitter[Any]
    default_penalties: Penalties
    tuned_together: list[list[str]]
    """The groups of features whose penalties move as one, in the order of tuning."""
    shard_sizes: list[ShardSize]
    description: Json
    """Any entries of the manifest that only this sort of model has."""
    withholds: bool = False
    """Whether the fit lacks the corpus's held-out rows, until `restore_rows`."""

    def restore_rows(self, penalties: Penalties) -> None:
        """Let the next fit have all the rows, and start from the present weights."""
        return

    def start(self, penalties: Penalties, dev_loss: DevLoss | None) -> Penalties:
        """Return the penalties for the first fit. Adaptation searches for them by `dev_loss`."""
        return penalties

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        """Prune and refit a model that was fitted with these penalties."""

    def write_weights(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        """Write the present weights, and return their tables and their entries for the manifest."""

    def write_weights_for(self, draft: Draft, words: Ints) -> tuple[list[FileInfo], Json]:
        """Do as `write_weights` does, but maybe only for scoring these whole sentences."""
        return self.write_weights(draft)
