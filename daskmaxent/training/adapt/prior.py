"""Opening and checking a prior, and uniting its words and features with the corpus's."""

from dataclasses import asdict, replace

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.context_sample import HistorySample, sample_stride, sampled_places
from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.errors import InputError, warn
from daskmaxent.features.template import PriorMapping
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.formats.open_model import OpenOptions, open_model
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.static_interpolation import (
    InterpolationSource,
    interpolation_bytes,
    write_interpolated,
)
from daskmaxent.objective.terms import histories_of
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import MemoryBudget, ensure_task_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import Json
from daskmaxent.text.vocab_selection import warn_if_few_known
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN, Vocabulary, isin, symbol_array
from daskmaxent.training.adapt.prior_counts import estimate_prior_counts
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.util.array_types import Bools
from daskmaxent.util.progress import Progress

_ROUTING_PER_FILE_BYTE = 12
"""Sending a prior's n-grams to their shards takes this much memory for each byte of their file."""
_MAX_TOKENS_PER_NGRAM = 3
_COMMONEST_WORD_SHARE = 0.1
"""The commonest word is taken to have this share of the tokens. In English it has less."""
_COMMONEST_PAIR_SHARE = 0.15
"""The commonest pair is taken to have this share of that word's tokens."""


def open_prior(path: files.PathLike, open_options: OpenOptions) -> StoredModel:
    prior = open_model(path, open_options)
    if prior.has_classes or prior.cache:
        raise InputError(
            f"{prior.folder.path} was trained with {prior.used_templates[-1].flag}, and such a "
            "model cannot be adapted. Train on both texts together, or interpolate two models with "
            "--mix."
        )
    if prior.compiled and not prior.has_only_ngrams:
        raise InputError(
            f"{prior.folder.path} is compiled, and has more than n-grams. To adapt it, name the "
            "model's folder, which training wrote."
        )
    return prior


def convert_to_folder(
    prior: StoredModel, memory: int | None, scratch: str, progress: Progress
) -> StoredModel:
    """Write a compiled prior's n-grams as a model's folder, by interpolating it with nothing."""
    assert prior.compiled is not None
    source = InterpolationSource(prior.compiled, prior.vocabulary, prior.size, 1.0)
    path = files.join(scratch, "prior")
    what = f"Converting {prior.folder.path}"
    with progress.stage("convert", what):
        budget = MemoryBudget.of(memory)
        return write_interpolated([source], path, what, budget, progress, keeps_zeros=False)


def inherited_config(prior: StoredModel, lowercase: bool) -> Json:
    """Return the prior's settings as entries of a config. An ARPA file has no normalizer, so its
    words are taken as written, unless the text is to be lower-cased."""
    if prior.is_from_arpa:
        lowercase = lowercase or prior.normalizer.lowercase  # `compile` may have stored that.
        return {
            "lowercase": lowercase,
            "dotted_i": False,
            "order": prior.order,
            "verbatim": not lowercase,
        }
    entries = Json()
    for template in prior.templates:
        entries |= asdict(template)
    return entries | prior.normalizer.to_json() | {"drop_unknown": prior.drop_unknown}


def check_compatible(prior: StoredModel, config: CorpusConfig) -> None:
    """Refuse settings under which some of the prior's features would lose their meaning."""
    needs = []
    knows_tokenizer = prior.normalizer.tokenizer is not None or not prior.is_from_arpa
    if knows_tokenizer and config.normalizer.tokenizer != prior.normalizer.tokenizer:
        needs.append("the same tokeniser" if prior.normalizer.tokenizer else "words as its tokens")
    if not prior.is_from_arpa:
        for name in ("lowercase", "language", "verbatim"):
            if getattr(config.normalizer, name) != getattr(prior.normalizer, name):
                needs.append(f"the same --{name}")
    if prior.drop_unknown and not config.drop_unknown:
        needs.append("--drop-unknown")
    for old, new in zip(prior.templates, config.templates, strict=False):
        if need := old.prior_requirement(new):
            needs.append(need)
    if needs:
        raise InputError(f"To adapt the model {prior.folder.path}, the corpus needs {needs[0]}.")


def check_words_kept(prior: StoredModel, prepared: PreparedCorpus) -> None:
    """A corpus that was prepared on its own may have made the prior's words unknown."""
    prior_words = prior.vocabulary.symbols
    advice = "Train on the text itself, or prepare it with a --vocab that has the prior's words."
    if "left_out" in prepared.file_infos:
        left_out = prepared.read("left_out")["word"]
        lost = np.flatnonzero(isin(left_out, prior_words))
        if len(lost):
            raise InputError(
                f"{prepared.path} was prepared with words of {prior.folder.path} as unknown, such "
                f"as {left_out[lost[0]].as_py()!r}. {advice}"
            )
    elif prepared.config.limits_vocabulary:
        vocabulary = Vocabulary.read(prepared)
        if vocabulary.counts[UNKNOWN] and not isin(prior_words, vocabulary.symbols).all():
            warn(f"{prepared.path} may have words of {prior.folder.path} as unknown. {advice}")


def warn_of_unknown_words(prior: StoredModel, plan: TrainingPlan) -> None:
    def knows(words: list[str]) -> Bools:
        return isin(symbol_array(words), prior.vocabulary.symbols)

    warn_if_few_known(plan.feature_set.vocabulary, "text", prior.folder.path, knows)


def vocabulary_for_sizing(prior: StoredModel) -> Vocabulary:
    """Return its words with counts that would give about as many n-grams as it has. Its stored
    counts do not, if it was pruned, weighted or itself adapted."""
    vocabulary = prior.vocabulary
    stored_tokens = vocabulary.counts.sum()
    ngrams = sum(prior.ngram_counts[1:])
    min_tokens = ngrams / max(prior.order - 1, 1)
    tokens = np.clip(stored_tokens, min_tokens, _MAX_TOKENS_PER_NGRAM * ngrams)
    counts = np.ceil(vocabulary.counts * (tokens / max(stored_tokens, 1))).astype(np.int64)
    return replace(vocabulary, counts=counts)


def sample_histories(
    prior: StoredModel, vocabulary: Vocabulary, order: int, runtime: Runtime
) -> HistorySample:
    """Sample its n-grams' histories, with the ids that `adapt` will give their words. They stand
    for the tokens of `vocabulary_for_sizing`."""
    history_ids = np.append(vocabulary.extended(prior.vocabulary)[1], np.int32(ABSENT))
    ngram_count = sum(prior.ngram_counts)
    stride = sample_stride(ngram_count, order, runtime)
    parts = []
    first_row = 0
    for rows in (batch for partition in prior.partitions() for batch in partition.batches()):
        places = sampled_places(first_row, len(rows["word"]), stride)
        parts.append(np.full((order - 1, len(places)), ABSENT, np.int32))
        for back, column in enumerate(histories_of(rows)):
            parts[-1][back] = history_ids[column[places]]
        first_row += len(rows["word"])
    tokens_per_ngram = vocabulary_for_sizing(prior).counts.sum() / ngram_count
    return HistorySample(np.concatenate(parts, axis=1), stride * float(tokens_per_ngram))


def prior_size(prior: StoredModel) -> CorpusSize:
    """Return the size of a text that would give as many features as the prior has."""
    if prior.compiled:
        return prior_file_size(prior.size)
    size = CorpusSize.of(vocabulary_for_sizing(prior)).with_features(prior.feature_set.shared)
    commonest_pair = _COMMONEST_PAIR_SHARE * size.commonest_word
    return size._replace(commonest_pair=commonest_pair, counting_bytes=_routing_bytes(prior))


def prior_file_size(size: ModelSize) -> CorpusSize:
    """Do as `prior_size` does for a prior that is still a file, and so has no counts of words."""
    tokens = sum(size.counts) / max(len(size.counts) - 2, 1)
    commonest_word = _COMMONEST_WORD_SHARE * tokens
    return CorpusSize(
        tokens=tokens,
        sentences=commonest_word,
        commonest_word=commonest_word,
        commonest_pair=_COMMONEST_PAIR_SHARE * commonest_word,
        words=size.counts[0],
        word_bytes=size.word_bytes,
        counting_bytes=sum(interpolation_bytes([size])),
    )


def _routing_bytes(prior: StoredModel) -> int:
    return _ROUTING_PER_FILE_BYTE * max(partition.held_bytes for partition in prior.partitions())


def adapt(
    plan: TrainingPlan,
    prior: StoredModel,
    scratch: str,
    runtime: Runtime,
    with_counts: bool = False,
) -> TrainingPlan:
    """Return a plan with the words and features of both, centred on the prior's weights."""
    what = f"The largest shard of {prior.folder.path}"
    ensure_task_memory(runtime, _routing_bytes(prior), what, "")
    vocabulary, word_ids = plan.feature_set.vocabulary.extended(prior.vocabulary)
    # What the prior learnt of `<unk>` must go, if it is to be like a word never seen.
    newly_drops_unknown = plan.config.drop_unknown and not prior.drop_unknown
    dropped_word = UNKNOWN if newly_drops_unknown and prior.vocabulary.counts[UNKNOWN] else ABSENT
    # The words that only the prior has go to the shards in turn.
    routing = plan.routing
    new_shards = np.arange(len(routing.shard_of_word), len(vocabulary), dtype=np.int32)
    new_shards %= routing.shards
    routing = routing._replace(shard_of_word=np.concatenate([routing.shard_of_word, new_shards]))
    mapping = PriorMapping(vocabulary, word_ids, dropped_word, routing, runtime, scratch)
    return replace(
        plan,
        feature_set=plan.feature_set.with_prior(prior.feature_set, mapping),
        routing=routing,
        is_adapted=True,
        prior_counts=estimate_prior_counts(prior, mapping) if with_counts else None,
        lacks_prefixes=plan.lacks_prefixes or prior.lacks_prefixes,
    )
