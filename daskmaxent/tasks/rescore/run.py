"""A rescoring run: read the lists, tune the weights, choose the winners and count their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.tasks.mixing import mix_weight_json
from daskmaxent.tasks.rescore.nbest import NbestLists, read_lists, read_references
from daskmaxent.tasks.rescore.rescorer import Rescorer, RescoreWeights
from daskmaxent.tasks.rescore.utterances import numeric_order
from daskmaxent.tasks.rescore.word_error import WordErrors
from daskmaxent.text.normalizer import Normalizer

_MIN_TUNING_UTTERANCES = 200
"""On fewer utterances, the best weights are often luck."""


class RescoreInput(NamedTuple):
    """N-best lists, with their word errors if there are references."""

    path: str
    lists: NbestLists
    errors: WordErrors | None

    @classmethod
    def read(
        cls,
        path: str,
        references_path: str | None,
        documents_path: str | None,
        encoding: str | None,
        normalizer: Normalizer,
    ) -> "RescoreInput":
        lists = read_lists(path, documents_path, encoding)
        if references_path is None:
            return cls(path, lists, None)
        references = read_references(references_path, lists, encoding)
        errors = WordErrors.of(lists.utterances, references, normalizer, references_path)
        return cls(path, lists, errors)


class RescoreResult(NamedTuple):
    """The dictionaries' keys are those of `rescore --json`."""

    summary: dict[str, Any]
    winners: list[dict[str, Any]]
    input_format: str

    def format_winners(self) -> str:
        """Return Kaldi's `text`, plain lines for Moses, or a table, to suit the input."""
        if self.input_format == "kaldi":
            lines = ["{utterance} {text}".format(**winner).rstrip(" ") for winner in self.winners]
        elif self.input_format == "moses":  # --documents may have changed their order.
            ordered = sorted(self.winners, key=lambda winner: numeric_order(winner["utterance"]))
            lines = [winner["text"] for winner in ordered]
        else:
            lines = ["doc\tutterance\ttext"]
            lines += ["{doc}\t{utterance}\t{text}".format(**winner) for winner in self.winners]
        return "".join(line + "\n" for line in lines)


def rescore_lists(
    model: LanguageModel,
    test: RescoreInput,
    dev: RescoreInput | None,
    weights: RescoreWeights,
    note: Callable[[str], None],
) -> RescoreResult:
    """Rescore `test`. Given `dev`, the weights are only where tuning on that starts."""
    utterances = test.lists.utterances
    summary: dict[str, Any] = {"utterances": len(utterances)}
    if dev and dev.errors:
        note(f"Tuning the weights on {dev.path}")
        tuner = Rescorer(model, dev.lists.utterances)
        weights, choices = tuner.tune(dev.errors, weights)
        tuner.warn_of_missing_documents(dev.path)
        _warn_if_too_few(dev)
        summary["dev_wer"] = dev.errors.rate(choices)
    summary |= weights._asdict() | mix_weight_json(model)

    note(f"Rescoring {sum(len(utterance.hypotheses) for utterance in utterances):,} hypotheses")
    rescorer = Rescorer(model, utterances)
    choices = rescorer.choose(weights)
    rescorer.warn_of_missing_documents(test.path)
    has_warned = rescorer.unknown_words.warn_if_mostly_unknown(model, test.path)
    if dev and dev.errors and not has_warned:
        tuner.unknown_words.warn_if_mostly_unknown(model, dev.path)
    _warn_if_worse(test, choices, weights, is_tuned=dev is not None)

    winners: list[dict[str, Any]] = []
    for utterance, choice in zip(utterances, choices, strict=True):
        text = " ".join(model.normalizer.split(utterance.hypotheses[choice]))
        winners.append({"doc": utterance.document, "utterance": utterance.name, "text": text})
    if errors := test.errors:
        summary |= {
            "reference_words": errors.reference_words,
            "errors": errors.total(choices),
            "wer": errors.rate(choices),
            "first_wer": errors.rate([0] * len(choices)),
            "oracle_wer": errors.rate(errors.oracle()),
        }
        for winner, counts, choice in zip(winners, errors.errors, choices, strict=True):
            winner["errors"] = int(counts[choice])
    return RescoreResult(summary, winners, test.lists.format)


def _warn_if_too_few(dev: RescoreInput) -> None:
    count = len(dev.lists.utterances)
    if count < _MIN_TUNING_UTTERANCES:
        warn(
            f"{dev.path} has only {count} utterance{'' if count == 1 else 's'}, so the tuned "
            f"weights may do worse than no rescoring on other lists. "
            f"Tune on {_MIN_TUNING_UTTERANCES} or more."
        )


def _warn_if_worse(
    test: RescoreInput, choices: list[int], weights: RescoreWeights, is_tuned: bool
) -> None:
    """Warn if the word error is higher than without the model."""
    if test.errors is None:
        return
    # A list need not be in the order of its scores, so the first pass is the better of the two.
    first_listed = [0] * len(choices)
    best_scoring = [int(utterance.acoustic.argmax()) for utterance in test.lists.utterances]
    before = min(test.errors.rate(first_listed), test.errors.rate(best_scoring))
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
