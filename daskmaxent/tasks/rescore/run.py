"""`rescore` from its files to its winners and figures."""

from collections.abc import Callable
from typing import Any, NamedTuple

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.tasks.rescore.nbest import Lists, read_lists, read_references
from daskmaxent.tasks.rescore.rescorer import Rescorer, Weights
from daskmaxent.tasks.rescore.word_error import WordErrors
from daskmaxent.text.normalizer import Normalizer

_ENOUGH_TO_TUNE = 200
"""Utterances. On fewer, the best weights are often luck."""


class Material(NamedTuple):
    """N-best lists, with their errors if there are references."""

    name: str
    lists: Lists
    errors: WordErrors | None


def read_material(
    path: str,
    references: str | None,
    documents: str | None,
    encoding: str | None,
    rules: Normalizer,
) -> Material:
    lists = read_lists(path, documents, encoding)
    if references is None:
        return Material(path, lists, None)
    said = read_references(references, lists, encoding)
    return Material(path, lists, WordErrors.of(lists.utterances, said, rules, references))


class Outcome(NamedTuple):
    figures: dict[str, Any]
    winners: list[dict[str, Any]]
    family: str

    def winners_text(self) -> str:
        """In the family of the input: Kaldi's `text`, a line for each sentence, or a table."""
        if self.family == "kaldi":
            return "".join(f"{w['utterance']} {w['text']}".rstrip(" ") + "\n" for w in self.winners)
        if self.family == "moses":  # --documents may have changed their order.
            ordered = sorted(self.winners, key=lambda w: (len(w["utterance"]), w["utterance"]))
            return "".join(winner["text"] + "\n" for winner in ordered)
        rows = ("{doc}\t{utterance}\t{text}\n".format(**winner) for winner in self.winners)
        return "doc\tutterance\ttext\n" + "".join(rows)


def _warn_if_few(dev: Material) -> None:
    count = len(dev.lists.utterances)
    if count < _ENOUGH_TO_TUNE:
        warn(
            f"{dev.name} has only {count} utterance{'s' * (count != 1)}, so the tuned weights may "
            f"do worse than no rescoring on other lists. Tune on {_ENOUGH_TO_TUNE} or more."
        )


def _warn_if_worse(test: Material, choices: list[int], weights: Weights, is_tuned: bool) -> None:
    """Than without the model. A list need not be in the order of its scores."""
    if test.errors is None:
        return
    best_scoring = [int(utterance.acoustic.argmax()) for utterance in test.lists.utterances]
    before = min(test.errors.rate([0] * len(choices)), test.errors.rate(best_scoring))
    after = test.errors.rate(choices)
    if after > before:
        advice = (
            "Tune on more lists, and on lists like these."
            if is_tuned
            else "Choose the weights with --tune. End-to-end recognisers want less than 1."
        )
        warn(
            f"At --lm-weight {weights.lm_weight:g} the word error is {after:.2%}, which is worse "
            f"than the {before:.2%} without rescoring. {advice}"
        )


def rescore_lists(
    model: LanguageModel,
    mix_figures: dict[str, Any],
    test: Material,
    dev: Material | None,
    weights: Weights,
    note: Callable[[str], None],
) -> Outcome:
    utterances = test.lists.utterances
    figures: dict[str, Any] = {"utterances": len(utterances)}
    if dev and dev.errors:
        note(f"Tuning the weights on {dev.name}")
        tuner = Rescorer(model, dev.lists.utterances)
        weights, choices = tuner.tune(dev.errors, weights)
        tuner.warn_of_missing_documents(dev.name)
        _warn_if_few(dev)
        figures["dev_wer"] = dev.errors.rate(choices)
    note(f"Rescoring {sum(len(each.texts) for each in utterances):,} hypotheses")
    rescorer = Rescorer(model, utterances)
    choices = rescorer.choose(weights)
    rescorer.warn_of_missing_documents(test.name)
    has_warned = rescorer.unknown_words.warn_if_most(model, test.name)
    if dev and dev.errors and not has_warned:
        tuner.unknown_words.warn_if_most(model, dev.name)
    _warn_if_worse(test, choices, weights, is_tuned=dev is not None)
    figures |= weights._asdict() | mix_figures
    split = model.normalizer.split
    winners: list[dict[str, Any]] = [
        {"doc": each.document, "utterance": each.name, "text": " ".join(split(each.texts[choice]))}
        for each, choice in zip(utterances, choices, strict=True)
    ]
    if errors := test.errors:
        figures |= {
            "reference_words": errors.reference_words,
            "errors": errors.total(choices),
            "wer": errors.rate(choices),
            "first_wer": errors.rate([0] * len(choices)),
            "oracle_wer": errors.rate(errors.oracle()),
        }
        for winner, counts, choice in zip(winners, errors.errors, choices, strict=True):
            winner["errors"] = int(counts[choice])
    return Outcome(figures, winners, test.lists.family)
