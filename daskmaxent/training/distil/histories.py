"""Drawing sentences from the teacher, and counting their histories into a prepared corpus.

The corpus has the teacher's own word ids. Which word followed a history matters only for its class,
so one word of each class stands for the rest, and more rows can be added up.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.context_sample import HistorySample
from daskmaxent.counting.merge import MergedShards, ShardMergeSpec, merge_shard
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.counting.spills import Spiller, Spills, SpillSpec, regroup
from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.handles import Handle
from daskmaxent.lm.sampler import SentenceSampler, new_seeds
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.split_contexts import NO_SPLIT
from daskmaxent.objective.terms import ConditionTerms, histories_of, history_columns
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, retry_with_memory
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import open_draft
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, Vocabulary
from daskmaxent.util.array_types import Ints
from daskmaxent.util.progress import Progress

_PILOT_TOKENS = 200_000
_TOKENS_PER_TASK = 1_000_000
_SENTENCES_AT_ONCE = 1024
_MAX_SENTENCE_TOKENS = 500
"""A model may hardly ever end a sentence. Later histories would be like the earlier ones."""


def condition_parts(feature_set: FeatureSet) -> list[TemplateFeatures]:
    return [part for part in feature_set.parts if isinstance(part.terms, ConditionTerms)]


class Pilot(NamedTuple):
    """A small sample, by which the shards of the whole one are planned."""

    vocabulary: Vocabulary
    """Its counts are those that the whole sample will have, about."""
    histories: HistorySample

    @classmethod
    def draw(cls, teacher: CompiledModel, tokens: int) -> "Pilot":
        rows = concatenate(list(_RowDrawer(teacher, seed=0).draw(min(tokens, _PILOT_TOKENS))))
        drawn = len(rows["word"])
        vocabulary = teacher.stored.vocabulary
        counts = np.bincount(rows["word"], minlength=len(vocabulary)) * tokens // drawn
        histories = np.array(histories_of(rows), np.int32).reshape(-1, drawn)
        return cls(replace(vocabulary, counts=counts), HistorySample(histories, tokens / drawn))


class _RowDrawer:
    """Each sentence is a document of its own, with a topic that is drawn first."""

    def __init__(self, teacher: CompiledModel, seed: int) -> None:
        self._teacher = teacher
        self._feature_set = teacher.stored.feature_set
        self._sampler = SentenceSampler(teacher)
        self._generator = np.random.default_rng(seed)

    def draw(self, tokens: int) -> Iterator[Columns]:
        """Yield a row for each token, until there are at least `tokens` rows."""
        while tokens > 0:
            rows = self._draw_sentences()
            tokens -= len(rows["word"])
            yield rows

    def _draw_sentences(self) -> Columns:
        teacher, feature_set = self._teacher, self._feature_set
        topic_probs = feature_set.initial_posterior
        topics = self._generator.choice(len(topic_probs), _SENTENCES_AT_ONCE, p=topic_probs)
        distinct, places = np.unique(topics, return_inverse=True)
        names = teacher.stored.topics or [None]
        starts = [teacher.rows_of(teacher.start(names[topic]), 1) for topic in distinct.tolist()]
        seeds = new_seeds(self._generator, len(topics))
        words, lengths, _ = self._sampler.draw(
            np.vstack(starts)[places], seeds, _MAX_SENTENCE_TOKENS
        )

        tokens = Tokens.of_ids(words, feature_set.vocabulary.symbols)
        tokens.starts_document[np.cumsum(lengths) - lengths] = True
        rows: Columns = {}
        for part in [feature_set.parts[0], *condition_parts(feature_set)]:
            if part is feature_set.latent and part.terms.size:
                rows[part.terms.column] = topics.astype(np.int32).repeat(lengths)
            elif part.terms.size:
                rows |= part.template.read(tokens, part.template.initial_state(bos=True))[0]
        return rows | {"word": words}


class _SampleRequest(NamedTuple):
    teacher: Handle
    stands_for: Ints
    spilling: SpillSpec
    tokens_per_task: int


def count_histories(
    teacher: CompiledModel,
    tokens: int,
    stands_for: Ints,
    config: CorpusConfig,
    routing: Routing,
    scratch: str,
    runtime: Runtime,
    progress: Progress,
) -> PreparedCorpus:
    """Draw about `tokens` tokens. `stands_for` has, for each word, the one that replaces it."""
    tasks = math.ceil(tokens / _TOKENS_PER_TASK)
    spilling = SpillSpec(routing, config.order, scratch, runtime.task_bytes)
    spilling = spilling.grouped_if_cheaper(tokens, tasks)
    request = _SampleRequest(Handle.of(teacher), stands_for, spilling, tokens // tasks)
    shared = runtime.broadcast(request, files.join(scratch, "sample-request"))
    arguments = [(shared, number) for number in range(tasks)]
    on_done = progress.counter("Drawing", tasks, "parts")
    first_spills = runtime.reduce(_draw_and_spill, arguments, operator.add, on_done)
    spills = Spills([first_spills], routing.shards)
    if spilling.shards_per_piece > 1:
        spills = regroup(first_spills, spilling, runtime)

    path = files.join(scratch, "sample")
    with open_draft(path, PREPARED, durable=False) as draft:

        def merge(budget: TaskBudget) -> MergedShards:
            spec = ShardMergeSpec(
                spills,
                by_token=False,
                is_weighted=False,
                vocabulary_size=len(stands_for),
                split=NO_SPLIT,
                draft=draft,
                budget=budget,
            )
            shared = runtime.broadcast(spec, files.join(scratch, "merge-request"))
            arguments = [(shared, number) for number in range(routing.shards)]
            on_done = progress.counter("Counting", routing.shards, "shards")
            return runtime.reduce(merge_shard, arguments, MergedShards.joined, on_done)

        merged = retry_with_memory(runtime, merge)
        draft.publish(
            merged.file_infos, {"recipe": config.to_json(), "shard_tokens": merged.tokens}
        )
    for file in {file.path for file in [*first_spills, *spills.files]}:
        files.remove(file)
    return PreparedCorpus.open(path, PREPARED)


def _draw_and_spill(request: _SampleRequest, number: int) -> list[ShuffleFile]:
    teacher = request.teacher.open()
    assert isinstance(teacher, CompiledModel)
    spiller = Spiller(request.spilling, f"drawn-{number}", request.spilling.group_bounds)
    names: list[str] = []
    for rows in _RowDrawer(teacher, seed=1 + number).draw(request.tokens_per_task):
        spiller.add(rows | {"word": request.stands_for.take(rows["word"])})
        names = list(rows)
    if number == 0:
        spiller.add(_row_for_each(np.unique(request.stands_for), names, teacher.stored.order))
    spiller.spill()
    return spiller.spills


def _row_for_each(words: Ints, names: list[str], order: int) -> Columns:
    """Each word follows itself once, since a class without any row would lose its weights."""
    history_names = history_columns(order)
    rows = dict.fromkeys(names, np.zeros_like(words))  # Any condition has its first value.
    rows |= dict.fromkeys(history_names[1:], np.full_like(words, ABSENT))
    return rows | dict.fromkeys([*history_names[:1], "word"], words)
