"""The memory that a whole run needs, and the check of the coordinator's part of it.

A step knows only its own need, and a run that is given just that may be refused by a later step.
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
from daskmaxent.counting.split_costs import needs_of_prepared, needs_of_text
from daskmaxent.formats.compile_model import compiling_bytes
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.memory import IDLE_BYTES, NotEnoughMemory, require_memory
from daskmaxent.training.classes.clustering import max_clustering_bytes
from daskmaxent.training.classes.sizes import max_shared_features, max_task_bytes
from daskmaxent.training.ngram.plan import TrainingPlan

_PARTITION_SHARE = 0.2
"""A shard's file in the model takes at most this share of the memory that it was sized for."""


def describe_shared_features(count: int) -> str:
    return f"A model with {count:,} features that all shards share"


def check_coordinator_memory(
    runtime: Runtime, plan: TrainingPlan, shared_features: int, advice: str
) -> None:
    """Refuse a model whose shared weights the coordinator could not move between sweeps."""
    needed = IDLE_BYTES + bytes_between_sweeps(shared_features, plan.word_bytes)
    require_memory(runtime.memory, needed, describe_shared_features(shared_features), advice)


@dataclass
class MemoryForecast:
    config: CorpusConfig
    size: RunSize
    shards: int | None
    """None if the run chooses them."""
    is_tuned: bool = False
    prepared: PreparedCorpus | None = None
    """The shards of an earlier run, if there are any. More memory would not change those."""

    def use_prepared_corpus(self, plan: TrainingPlan) -> None:
        size = CorpusSize.of(plan.feature_set.vocabulary).with_features(plan.feature_set.shared)
        self.size.corpus = size._replace(tokens=sum(plan.prepared.description["shard_tokens"]))
        self.prepared = plan.prepared

    @contextmanager
    def advising(self, runtime: Runtime | None) -> Iterator[None]:
        """Raise the figure of any refusal for memory to what the whole run needs."""
        try:
            yield
        except NotEnoughMemory as refusal:
            refusal.allow_for_later_steps(self.memory(runtime))
            raise

    def memory(self, runtime: Runtime | None) -> float:
        """Return the bytes for the run. Without a runtime, it has one task in this process."""
        task_bytes, coordinator_bytes = self._largest_needs()
        for_tasks = runtime.memory_for(task_bytes) if runtime else IDLE_BYTES + task_bytes
        return max(for_tasks + self.size.total.word_bytes, IDLE_BYTES + coordinator_bytes)

    def _largest_needs(self) -> tuple[float, float]:
        """Return the bytes of the largest task, and those of the coordinator while none runs."""
        config = self.config
        size = self.size.total
        estimate = MemoryEstimate.of(config, self.size)
        if self.prepared:
            needs = needs_of_prepared(size, estimate, self.prepared)
        else:
            needs = needs_of_text(size, estimate, self.shards)
        task_bytes = [size.counting_bytes, needs.task_bytes]
        coordinator_bytes = [bytes_between_sweeps(needs.shared_features, size.word_bytes)]
        if config.class_templates:
            task_bytes += [max_task_bytes(config, size), max_clustering_bytes(config.classes, size)]
            shared_features = max_shared_features(config, size)
            coordinator_bytes.append(bytes_between_sweeps(shared_features, size.word_bytes))
        if config.cache or self.is_tuned:
            # Held-out text is scored by the compiled model. Compiling holds every shared feature
            # as it holds a unigram.
            counts = [int(needs.shared_features)] + [0] * (config.order - 1)
            shared = ModelSize(counts, int(size.word_bytes))
            compiling = compiling_bytes(shared, int(needs.largest_branch))
            coordinator_bytes.append(compiling / (1 - _PARTITION_SHARE))
        return max(task_bytes), max(coordinator_bytes)
