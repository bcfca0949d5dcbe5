"""Adaptation: unite a prior model's symbols and features with the corpus's.

The prior's weights become the centre of the penalty.
"""

from dataclasses import asdict, replace

import numpy as np

from daskmaxent.arrays import Flags
from daskmaxent.counting.corpus_size import CorpusSize
from daskmaxent.counting.prepared import Prepared
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.room import make_room
from daskmaxent.errors import InputError, warn
from daskmaxent.kinds.kind import Adaptation
from daskmaxent.model.memory_needs import Budget, ModelSize
from daskmaxent.model.opening import Opening, open_model
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.union import Member, union_bytes, write_union
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Json
from daskmaxent.symbols.alphabet import ABSENT, UNKNOWN, Alphabet, Alphabets, among, symbol_array
from daskmaxent.symbols.coverage import warn_if_few_known
from daskmaxent.training.evidence import guess_evidence
from daskmaxent.training.plan import Plan

_ROUTING = 12
"""The memory that sending a prior's n-grams to their shards takes, for each byte of their file."""
_MOST_TOKENS = 3
"""For each of a prior's n-grams."""
_COMMONEST_SHARE, _PAIR_SHARE = 0.1, 0.15
"""The commonest word's share of the tokens, and the commonest pair's of that. English has less."""


def open_prior(path: files.PathLike, how: Opening) -> StoredModel:
    prior = open_model(path, how)
    if prior.has_classes or prior.stage:
        raise InputError(
            f"{prior.folder.path} was trained with {prior.used[-1].flag}, and such a model cannot "
            "be adapted. Train on both texts together, or interpolate two models with --mix."
        )
    if prior.compiled and not prior.is_plain:
        raise InputError(
            f"{prior.folder.path} is compiled, and has more than n-grams. To adapt it, name the "
            "model's folder, which training wrote."
        )
    return prior


def in_folder(prior: StoredModel, how: Opening, scratch: str, progress: Progress) -> StoredModel:
    """Tasks read a prior's weights from a folder, so one is written for a file."""
    if prior.compiled is None:
        return prior
    member = Member(prior.compiled, prior.alphabets.outcome, prior.size, 1.0)
    what = f"Converting {prior.folder.path}"
    with progress.stage("convert", what):
        path = files.join(scratch, "prior")
        return write_union([member], path, what, Budget.of(how.memory), progress, keeps_zeros=False)


def sizing_words(prior: StoredModel) -> Alphabet:
    """With counts that would give about as many n-grams as it has. Its own do not, if it was
    pruned, weighted or itself adapted."""
    words, ngrams = prior.alphabets.history, sum(prior.ngram_counts[1:])
    tokens = np.clip(words.counts.sum(), ngrams / max(prior.order - 1, 1), _MOST_TOKENS * ngrams)
    counts = np.ceil(words.counts * (tokens / max(words.counts.sum(), 1))).astype(np.int64)
    return replace(words, counts=counts)


def size_of_prior(prior: StoredModel) -> CorpusSize:
    """Of a text that would give as many features."""
    if prior.compiled:
        return size_of_file(prior.size)
    size = CorpusSize.of(sizing_words(prior)).with_features(prior.factor.shared)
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
        counting_bytes=sum(union_bytes([size])),
    )


def inherited(prior: StoredModel, lowercase: bool) -> Json:
    """As a recipe's entries. An ARPA file has no word rules: its words are taken as written, unless
    the text is to be lower-cased."""
    if prior.is_backoff:
        return {"order": prior.order, "verbatim": not lowercase}
    of_kinds = {name: value for kind in prior.kinds for name, value in asdict(kind).items()}
    return of_kinds | asdict(prior.rules) | {"drop_unknown": prior.drop_unknown}


def check_compatible(prior: StoredModel, recipe: Recipe) -> None:
    """Refuse settings under which some of the prior's features would lose their meaning."""
    ours, theirs = asdict(recipe.rules), asdict(prior.rules)
    compared = () if prior.is_backoff else (name for name in ours if name != "dotted_i")
    differing = (name for name in compared if ours[name] != theirs[name])
    needs = [
        *(f"the same --{name}" for name in differing),
        "--drop-unknown" if recipe.drop_unknown < prior.drop_unknown else None,
        *(old.need(new) for old, new in zip(prior.kinds, recipe.kinds, strict=False)),
    ]
    for need in filter(None, needs):
        raise InputError(f"To adapt the model {prior.folder.path}, the corpus needs {need}.")


def check_words_kept(prior: StoredModel, folder: Prepared) -> None:
    """A corpus that was prepared on its own may have made the prior's words unknown."""
    known = prior.alphabets.outcome.symbols
    fix = "Train on the text itself, or prepare it with a --vocab that has the prior's words."
    if "left_out" in folder.receipts:
        left_out = folder.read("left_out")["word"]
        if len(lost := np.flatnonzero(among(left_out, known))):
            raise InputError(
                f"{folder.path} was prepared with words of {prior.folder.path} as unknown, such "
                f"as {left_out[lost[0]].as_py()!r}. {fix}"
            )
    elif folder.recipe.limits_vocabulary:
        ours = Alphabets.read(folder).outcome
        if ours.counts[UNKNOWN] and not among(known, ours.symbols).all():
            warn(f"{folder.path} may have words of {prior.folder.path} as unknown. {fix}")


def warn_of_other_words(prior: StoredModel, plan: Plan) -> None:
    def knows(common: list[str]) -> Flags:
        return among(symbol_array(common), prior.alphabets.outcome.symbols)

    warn_if_few_known(plan.factor.alphabets.outcome, "text", prior.folder.path, knows)


def adapt(
    plan: Plan, prior: StoredModel, scratch: str, runtime: Runtime, weighs: bool = False
) -> Plan:
    """If it `weighs`, the plan has the evidence behind the prior."""
    largest = max(each.held_bytes for each in prior.partitions())
    make_room(runtime, _ROUTING * largest, f"The largest shard of {prior.folder.path}", "")
    pairs = list(zip(plan.factor.alphabets, prior.alphabets, strict=True))
    united = {(ours, theirs): ours.united(theirs) for ours, theirs in set(pairs)}
    (history, history_ids), (outcome, outcome_ids) = (united[pair] for pair in pairs)
    # What the prior learnt of `<unk>` must go, if it is to be like a word never seen.
    is_dropped = plan.recipe.drop_unknown and not prior.drop_unknown
    forgotten = UNKNOWN if is_dropped and prior.alphabets.outcome.counts[UNKNOWN] else ABSENT
    routing = plan.routing
    dealt = (np.arange(len(routing.shard_of_word), len(history)) % routing.shards).astype(np.int32)
    routing = routing._replace(shard_of_word=np.concatenate([routing.shard_of_word, dealt]))
    alphabets = Alphabets(history, outcome)
    into = Adaptation(alphabets, history_ids, outcome_ids, forgotten, routing, runtime, scratch)
    factor = plan.factor.united(prior.factor, into)
    evidence = guess_evidence(prior, into) if weighs else None
    lacks_prefixes = plan.lacks_prefixes or prior.lacks_prefixes
    adapted = replace(plan, factor=factor, routing=routing, is_adapted=True)
    return replace(adapted, evidence=evidence, lacks_prefixes=lacks_prefixes)
