"""Adaptation: unite a prior model's symbols and features with the corpus's.

The prior's weights become the centre of the penalty.
"""

from dataclasses import asdict

import numpy as np

from daskmaxent.counting.prepared import Prepared
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.room import make_room
from daskmaxent.errors import InputError, warn
from daskmaxent.kinds.kind import Adaptation
from daskmaxent.model.stored import StoredModel
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage.folder import Json
from daskmaxent.symbols.alphabet import ABSENT, UNKNOWN, Alphabets, among
from daskmaxent.training.evidence import guess_evidence
from daskmaxent.training.plan import Plan

_ROUTING = 12
"""The memory that sending a prior's n-grams to their shards takes, for each byte of their file."""


def inherited(prior: StoredModel) -> Json:
    """As a recipe's entries."""
    of_kinds = {name: value for kind in prior.kinds for name, value in asdict(kind).items()}
    return of_kinds | asdict(prior.rules) | {"drop_unknown": prior.drop_unknown}


def check_compatible(prior: StoredModel, recipe: Recipe) -> None:
    """Refuse settings under which some of the prior's features would lose their meaning."""
    ours, theirs = asdict(recipe.rules), asdict(prior.rules)
    differing = (name for name in ours if ours[name] != theirs[name] and name != "dotted_i")
    needs = [
        *(f"the same --{name}" for name in differing),
        "--drop-unknown" if recipe.drop_unknown < prior.drop_unknown else None,
        *(old.need(new) for old, new in zip(prior.kinds, recipe.kinds, strict=True)),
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
    # No guess gives the windows of the prior's text.
    evidence = guess_evidence(prior, into) if weighs and not factor.shared.per_token.size else None
    return Plan(plan.prepared, plan.recipe, factor, routing, is_adapted=True, evidence=evidence)
