"""One figure for a whole run, whichever of its steps refuses `--memory`.

A step knows only its own need, and a run that is given just that may be refused by a later one.
So a refusal asks for the most that any step is likely to need for a corpus of this size.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import (
    CorpusSize,
    MemoryEstimate,
    RunSize,
    bytes_between_sweeps,
)
from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.counting.sharding import needs_of_prepared, needs_of_text
from daskmaxent.formats.compile_model import compiling_bytes
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import ModelSize
from daskmaxent.runtime.memory import IDLE_BYTES, NotEnoughMemory
from daskmaxent.training.classes import clustering
from daskmaxent.training.classes import plan as class_plan
from daskmaxent.training.ngram.plan import TrainingPlan

_PARTITION_SHARE = 0.2
"""A shard's file in the model takes at most this share of the memory that it was sized for."""


@dataclass
class Forecast:
    recipe: CorpusConfig
    size: RunSize
    shards: int | None
    """None if the run chooses them."""
    prepared: PreparedCorpus | None = None
    """If the text was counted by an earlier run. More memory then changes no shard."""

    is_tuned: bool = False

    def use_prepared_corpus(self, plan: TrainingPlan) -> None:
        size = CorpusSize.of(plan.feature_set.vocabulary).with_features(plan.feature_set.shared)
        self.size.corpus = size._replace(tokens=sum(plan.prepared.description["shard_tokens"]))
        self.prepared = plan.prepared

    @contextmanager
    def advising(self, runtime: Runtime | None) -> Iterator[None]:
        try:
            yield
        except NotEnoughMemory as refusal:
            refusal.allow_for_later_steps(self.memory(runtime))
            raise

    def memory(self, runtime: Runtime | None) -> float:
        """Without a runtime, it is for one task in this process."""
        task_bytes, coordinator_bytes = self._needs()
        for_tasks = runtime.memory_for(task_bytes) if runtime else IDLE_BYTES + task_bytes
        return max(for_tasks + self.size.total.word_bytes, IDLE_BYTES + coordinator_bytes)

    def _needs(self) -> tuple[float, float]:
        """The bytes of the largest task, and those of the coordinator while no task runs."""
        recipe, size = self.recipe, self.size.total
        footprint = MemoryEstimate.of(recipe, self.size)
        if self.prepared:
            needs = needs_of_prepared(size, footprint, self.prepared)
        else:
            needs = needs_of_text(size, footprint, self.shards)
        of_tasks = [size.counting_bytes, needs.task_bytes]
        of_coordinator = [bytes_between_sweeps(needs.shared_features, size.word_bytes)]
        if recipe.class_templates:  # With classes.
            of_tasks.append(class_plan.most_task_bytes(recipe, size))
            of_tasks.append(clustering.most_bytes(recipe.classes, size))
            shared_features = class_plan.most_shared(recipe, size)
            of_coordinator.append(bytes_between_sweeps(shared_features, size.word_bytes))
        if recipe.cache or self.is_tuned:  # Held-out text is scored by the compiled model.
            counts = [int(needs.shared_features)] + [0] * (recipe.order - 1)  # Held like unigrams.
            shared = ModelSize(counts, int(size.word_bytes))
            compiling = compiling_bytes(shared, int(needs.largest_branch))
            of_coordinator.append(compiling / (1 - _PARTITION_SHARE))
        return max(of_tasks), max(of_coordinator)
