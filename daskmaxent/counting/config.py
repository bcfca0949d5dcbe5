"""The settings that say what is counted: the word rules, the vocabulary's limits, and the kinds."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from daskmaxent.corpus.tables.values import WeightSource
from daskmaxent.errors import InputError
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.features.template import ChainTemplate, FeatureTemplate, RescalingTemplate
from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.terms import Candidates, NgramTerms, WindowTerms
from daskmaxent.options import CountOptions
from daskmaxent.storage.folder import Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.vocab_selection import WordList
from daskmaxent.util.option_spec import OptionGroup, flag_name

_LIMITS = ("vocab", "max_vocab", "drop_unknown", "weight_column", "counts")


@dataclass(frozen=True)
class CorpusConfig:
    """As JSON it is flat, with entries named after their flags."""

    normalizer: Normalizer
    templates: tuple[FeatureTemplate, ...]
    vocab: str | None = None
    """A digest of the word list."""
    max_vocab: int | None = None
    drop_unknown: bool = False
    weight_column: str | None = None
    counts: bool = False

    @classmethod
    def from_json(cls, entries: Mapping[str, Any]) -> "CorpusConfig":
        """An entry that is missing has its default."""
        own = {key: entries[key] for key in _LIMITS if key in entries}
        kinds = tuple(kind.from_json(entries) for kind in TEMPLATES)
        return cls(Normalizer.from_json(entries), kinds, **own)

    def to_json(self) -> Json:
        return {
            k: v for kind in self.templates for k, v in kind.corpus_settings().items()
        } | self._words()

    def identity(self) -> Json:
        return {k: v for kind in self.templates for k, v in kind.identity().items()} | self._words()

    def _words(self) -> Json:
        return asdict(self.normalizer) | {key: getattr(self, key) for key in _LIMITS}

    @property
    def order(self) -> int:
        return int(self.to_json()["order"])

    @property
    def classes(self) -> int:
        return int(self.to_json()["classes"] or 0)

    @property
    def class_templates(self) -> list[ChainTemplate]:
        return [kind for kind in self.templates if kind.in_use and isinstance(kind, ChainTemplate)]

    @property
    def cache(self) -> RescalingTemplate | None:
        return next(
            (k for k in self.templates if k.in_use and isinstance(k, RescalingTemplate)), None
        )

    @property
    def least_word_count(self) -> int:
        return int(self.to_json()["min_count"])

    @property
    def limits_vocabulary(self) -> bool:
        return bool(self.vocab or self.max_vocab or self.least_word_count > 1)

    @property
    def weight_source(self) -> WeightSource:
        return WeightSource(self.weight_column, self.counts)

    @property
    def reads_document(self) -> bool:
        return any(kind.in_use and kind.outlasts_sentence for kind in self.templates)

    @property
    def reads_labels(self) -> bool:
        return any(kind.reads_labels for kind in self.templates)

    @property
    def keeps_every_token(self) -> bool:
        return any(kind.in_use and kind.terms_type is WindowTerms for kind in self.templates)

    def conflict(self, prepared: "CorpusConfig") -> str | None:
        """The flag of a setting that a corpus was prepared without."""
        words = (
            flag_name(k) for k, value in prepared._words().items() if self._words()[k] != value
        )
        kinds = (a.conflict(b) for a, b in zip(self.templates, prepared.templates, strict=True))
        return next(filter(None, [*words, *kinds]), None)

    def resolved(
        self, options: CountOptions, of_kinds: Sequence[OptionGroup], encoding: str | None
    ) -> tuple["CorpusConfig", WordList | None]:
        """What the options ask for, and as it is where they are silent; and the `--vocab` words."""
        rules = Normalizer(
            bool(options.lowercase or self.normalizer.lowercase),
            options.language or self.normalizer.language,
            bool(options.verbatim or self.normalizer.verbatim),
            self.normalizer.dotted_i,
        )
        if rules.verbatim and rules.lowercase:
            raise InputError("--verbatim changes no character, and --lowercase does; give one")
        if rules.language and not rules.lowercase:
            raise InputError("--language says how to lower-case; add --lowercase, or leave it out")
        path = options.vocab
        listed = None if path is None else WordList.read(os.fspath(path), encoding, rules)
        asked = zip(self.templates, of_kinds, strict=True)
        kinds = [kind.resolved(own, rules, encoding) for kind, own in asked]
        implied = {k: v for kind in kinds if kind.in_use for k, v in kind.implies.items()}
        recipe = CorpusConfig(
            rules,
            tuple(k if k.in_use else k.from_json(asdict(k) | implied) for k in kinds),
            self.vocab if listed is None else listed.digest(),
            options.max_vocab or self.max_vocab,
            bool(options.drop_unknown or self.drop_unknown),
            options.weight_column or self.weight_column,
            bool(options.counts or self.counts),
        )
        recipe._check_weighing()
        recipe._check_together()
        return recipe, listed

    def _check_together(self) -> None:
        crossed, stage = self.class_templates[-1:], self.cache
        if crossed and self.order < 1 + len(self.class_templates):
            raise InputError(
                f"{crossed[0].flag} has no context to add at --order {self.order}. Give --order "
                f"{1 + len(self.class_templates)} or more."
            )
        for kind in (kind for kind in self.templates if kind.in_use):
            if crossed and not kind.supports_classes:
                raise InputError(
                    f"{kind.flag} has features for a choice among all words, and with "
                    f"{crossed[0].flag} a class is chosen first. Give one of the two."
                )
            if stage and kind.terms_type is WindowTerms:
                raise InputError(
                    f"{kind.flag} and {stage.flag} both raise the document's earlier words. Give "
                    f"one; {stage.flag} is faster, and usually better."
                )

    def _check_weighing(self) -> None:
        if self.counts and self.weight_column:
            raise InputError("--counts reads count files, and --weight-column tables; give one")
        for kind in (
            kind
            for kind in self.templates
            if kind.in_use and kind.terms_type not in (NgramTerms, ClassFactorization)
        ):
            if self.counts:
                raise InputError(
                    f"{kind.flag} needs the documents, which count files do not have. Train on the "
                    "text, or without that flag and any prior that has it."
                )
            if self.weight_column and kind.terms_type in (WindowTerms, Candidates):
                raise InputError(
                    f"{kind.flag} reads the rows before each word, so a row cannot count several "
                    "times or in part. Repeat whole documents in place of --weight-column."
                )
