"""Adaptation: unite a prior model's symbols and features with the corpus's.

The prior's weights become the centre of the penalty.
"""

from dataclasses import asdict, replace

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.errors import InputError, warn
from daskmaxent.features.template import PriorMapping
from daskmaxent.formats.open_model import OpenOptions, open_model
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.static_interpolation import (
    InterpolationSource,
    interpolation_bytes,
    write_interpolated,
)
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import MemoryBudget, ModelSize, ensure_task_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import Json
from daskmaxent.text.vocab_selection import warn_if_few_known
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN, Vocabulary, isin, symbol_array
from daskmaxent.training.adapt.prior_counts import estimate_prior_counts
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.util.array_types import Bools
from daskmaxent.util.progress import Progress

_ROUTING = 12
"""The memory that sending a prior's n-grams to their shards takes, for each byte of their file."""
_MOST_TOKENS = 3
"""For each of a prior's n-grams."""
_COMMONEST_SHARE, _PAIR_SHARE = 0.1, 0.15
"""The commonest word's share of the tokens, and the commonest pair's of that. English has less."""


def open_prior(path: files.PathLike, how: OpenOptions) -> StoredModel:
    prior = open_model(path, how)
    if prior.has_classes or prior.cache:
        raise InputError(
            f"{prior.folder.path} was trained with {prior.used_templates[-1].flag}, and such a model cannot "
            "be adapted. Train on both texts together, or interpolate two models with --mix."
        )
    if prior.compiled and not prior.has_only_ngrams:
        raise InputError(
            f"{prior.folder.path} is compiled, and has more than n-grams. To adapt it, name the "
            "model's folder, which training wrote."
        )
    return prior


def in_folder(
    prior: StoredModel, how: OpenOptions, scratch: str, progress: Progress
) -> StoredModel:
    """Tasks read a prior's weights from a folder, so one is written for a file."""
    if prior.compiled is None:
        return prior
    member = InterpolationSource(prior.compiled, prior.vocabulary, prior.size, 1.0)
    what = f"Converting {prior.folder.path}"
    with progress.stage("convert", what):
        path = files.join(scratch, "prior")
        return write_interpolated(
            [member], path, what, MemoryBudget.of(how.memory), progress, keeps_zeros=False
        )


def sizing_words(prior: StoredModel) -> Vocabulary:
    """With counts that would give about as many n-grams as it has. Its own do not, if it was
    pruned, weighted or itself adapted."""
    words, ngrams = prior.vocabulary, sum(prior.ngram_counts[1:])
    tokens = np.clip(words.counts.sum(), ngrams / max(prior.order - 1, 1), _MOST_TOKENS * ngrams)
    counts = np.ceil(words.counts * (tokens / max(words.counts.sum(), 1))).astype(np.int64)
    return replace(words, counts=counts)


def size_of_prior(prior: StoredModel) -> CorpusSize:
    """Of a text that would give as many features."""
    if prior.compiled:
        return size_of_file(prior.size)
    size = CorpusSize.of(sizing_words(prior)).with_features(prior.feature_set.shared)
    return size._replace(
        commonest_pair=_PAIR_SHARE * size.commonest_word,
        counting_bytes=_ROUTING * max(each.held_bytes for each in prior.partitions()),
    )


def size_of_file(size: ModelSize) -> CorpusSize:
    """The same, for a prior that has yet to be converted, and so has no counts of words."""
    tokens = sum(size.counts) / max(len(size.counts) - 2, 1)
    commonest = _COMMONEST_SHARE * tokens
    return CorpusSize(
        tokens=tokens,
        sentences=commonest,
        commonest_word=commonest,
        commonest_pair=_PAIR_SHARE * commonest,
        words=size.counts[0],
        word_bytes=size.word_bytes,
        counting_bytes=sum(interpolation_bytes([size])),
    )


def inherited(prior: StoredModel, lowercase: bool) -> Json:
    """As a recipe's entries. An ARPA file has no word rules: its words are taken as written, unless
    the text is to be lower-cased."""
    if prior.is_from_arpa:
        return {"order": prior.order, "verbatim": not lowercase}
    of_kinds = {name: value for kind in prior.templates for name, value in asdict(kind).items()}
    return of_kinds | asdict(prior.normalizer) | {"drop_unknown": prior.drop_unknown}


def check_compatible(prior: StoredModel, recipe: CorpusConfig) -> None:
    """Refuse settings under which some of the prior's features would lose their meaning."""
    ours, theirs = asdict(recipe.normalizer), asdict(prior.normalizer)
    compared = () if prior.is_from_arpa else (name for name in ours if name != "dotted_i")
    differing = (name for name in compared if ours[name] != theirs[name])
    needs = [
        *(f"the same --{name}" for name in differing),
        "--drop-unknown" if recipe.drop_unknown < prior.drop_unknown else None,
        *(
            old.prior_requirement(new)
            for old, new in zip(prior.templates, recipe.templates, strict=False)
        ),
    ]
    for need in filter(None, needs):
        raise InputError(f"To adapt the model {prior.folder.path}, the corpus needs {need}.")


def check_words_kept(prior: StoredModel, folder: PreparedCorpus) -> None:
    """A corpus that was prepared on its own may have made the prior's words unknown."""
    known = prior.vocabulary.symbols
    fix = "Train on the text itself, or prepare it with a --vocab that has the prior's words."
    if "left_out" in folder.file_infos:
        left_out = folder.read("left_out")["word"]
        if len(lost := np.flatnonzero(isin(left_out, known))):
            raise InputError(
                f"{folder.path} was prepared with words of {prior.folder.path} as unknown, such "
                f"as {left_out[lost[0]].as_py()!r}. {fix}"
            )
    elif folder.config.limits_vocabulary:
        ours = Vocabulary.read(folder)
        if ours.counts[UNKNOWN] and not isin(known, ours.symbols).all():
            warn(f"{folder.path} may have words of {prior.folder.path} as unknown. {fix}")


def warn_of_other_words(prior: StoredModel, plan: TrainingPlan) -> None:
    def knows(common: list[str]) -> Bools:
        return isin(symbol_array(common), prior.vocabulary.symbols)

    warn_if_few_known(plan.feature_set.vocabulary, "text", prior.folder.path, knows)


def adapt(
    plan: TrainingPlan, prior: StoredModel, scratch: str, runtime: Runtime, weighs: bool = False
) -> TrainingPlan:
    """If it `weighs`, the plan has the evidence behind the prior."""
    largest = max(each.held_bytes for each in prior.partitions())
    ensure_task_memory(runtime, _ROUTING * largest, f"The largest shard of {prior.folder.path}", "")
    vocabulary, word_ids = plan.feature_set.vocabulary.extended(prior.vocabulary)
    # What the prior learnt of `<unk>` must go, if it is to be like a word never seen.
    is_dropped = plan.config.drop_unknown and not prior.drop_unknown
    forgotten = UNKNOWN if is_dropped and prior.vocabulary.counts[UNKNOWN] else ABSENT
    routing = plan.routing
    dealt = (np.arange(len(routing.shard_of_word), len(vocabulary)) % routing.shards).astype(
        np.int32
    )
    routing = routing._replace(shard_of_word=np.concatenate([routing.shard_of_word, dealt]))
    into = PriorMapping(vocabulary, word_ids, forgotten, routing, runtime, scratch)
    factor = plan.feature_set.with_prior(prior.feature_set, into)
    evidence = estimate_prior_counts(prior, into) if weighs else None
    lacks_prefixes = plan.lacks_prefixes or prior.lacks_prefixes
    adapted = replace(plan, feature_set=factor, routing=routing, is_adapted=True)
    return replace(adapted, prior_counts=evidence, lacks_prefixes=lacks_prefixes)
