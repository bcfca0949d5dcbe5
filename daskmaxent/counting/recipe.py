"""The settings that say what is counted: the word rules, the vocabulary's limits, and the kinds."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from daskmaxent.corpus.weights import Weighing
from daskmaxent.declaring import Options, flag
from daskmaxent.errors import InputError
from daskmaxent.expansion.chains import Crossed
from daskmaxent.expansion.terms import Nested, PerToken, Shortlist
from daskmaxent.kinds.kind import CrossedKind, Kind, StageKind
from daskmaxent.kinds.registry import KINDS
from daskmaxent.options import CountOptions
from daskmaxent.storage.folder import Json
from daskmaxent.symbols.rules import WordRules
from daskmaxent.symbols.vocabulary import WordList

_LIMITS = ("vocab", "max_vocab", "drop_unknown", "weight_column", "counts")


@dataclass(frozen=True)
class Recipe:
    """As JSON it is flat, with entries named after their flags."""

    rules: WordRules
    kinds: tuple[Kind, ...]
    vocab: str | None = None
    """A digest of the word list."""
    max_vocab: int | None = None
    drop_unknown: bool = False
    weight_column: str | None = None
    counts: bool = False

    @classmethod
    def from_json(cls, entries: Mapping[str, Any]) -> "Recipe":
        """An entry that is missing has its default."""
        own = {key: entries[key] for key in _LIMITS if key in entries}
        kinds = tuple(kind.from_json(entries) for kind in KINDS)
        return cls(WordRules.from_json(entries), kinds, **own)

    def to_json(self) -> Json:
        return {k: v for kind in self.kinds for k, v in kind.recipe().items()} | self._words()

    def identity(self) -> Json:
        return {k: v for kind in self.kinds for k, v in kind.identity().items()} | self._words()

    def _words(self) -> Json:
        return asdict(self.rules) | {key: getattr(self, key) for key in _LIMITS}

    @property
    def order(self) -> int:
        return int(self.to_json()["order"])

    @property
    def classes(self) -> int:
        return int(self.to_json()["classes"] or 0)

    @property
    def crossed(self) -> list[CrossedKind]:
        return [kind for kind in self.kinds if kind.in_use and isinstance(kind, CrossedKind)]

    @property
    def stage(self) -> StageKind | None:
        return next((k for k in self.kinds if k.in_use and isinstance(k, StageKind)), None)

    @property
    def least_word_count(self) -> int:
        return int(self.to_json()["min_count"])

    @property
    def limits_vocabulary(self) -> bool:
        return bool(self.vocab or self.max_vocab or self.least_word_count > 1)

    @property
    def weighing(self) -> Weighing:
        return Weighing(self.weight_column, self.counts)

    @property
    def reads_document(self) -> bool:
        return any(kind.in_use and kind.outlasts_sentence for kind in self.kinds)

    @property
    def reads_labels(self) -> bool:
        return any(kind.reads_labels for kind in self.kinds)

    @property
    def keeps_every_token(self) -> bool:
        return any(kind.in_use and kind.engine is PerToken for kind in self.kinds)

    def conflict(self, prepared: "Recipe") -> str | None:
        """The flag of a setting that a corpus was prepared without."""
        words = (flag(k) for k, value in prepared._words().items() if self._words()[k] != value)
        kinds = (a.conflict(b) for a, b in zip(self.kinds, prepared.kinds, strict=True))
        return next(filter(None, [*words, *kinds]), None)

    def resolved(
        self, options: CountOptions, of_kinds: Sequence[Options], encoding: str | None
    ) -> tuple["Recipe", WordList | None]:
        """What the options ask for, and as it is where they are silent; and the `--vocab` words."""
        rules = WordRules(
            bool(options.lowercase or self.rules.lowercase),
            options.language or self.rules.language,
            bool(options.verbatim or self.rules.verbatim),
            self.rules.dotted_i,
        )
        if rules.verbatim and rules.lowercase:
            raise InputError("--verbatim changes no character, and --lowercase does; give one")
        if rules.language and not rules.lowercase:
            raise InputError("--language says how to lower-case; add --lowercase, or leave it out")
        path = options.vocab
        listed = None if path is None else WordList.read(os.fspath(path), encoding, rules)
        asked = zip(self.kinds, of_kinds, strict=True)
        kinds = [kind.resolved(own, rules, encoding) for kind, own in asked]
        implied = {k: v for kind in kinds if kind.in_use for k, v in kind.implies.items()}
        recipe = Recipe(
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
        crossed, stage = self.crossed[-1:], self.stage
        if crossed and self.order < 1 + len(self.crossed):
            raise InputError(
                f"{crossed[0].flag} has no context to add at --order {self.order}. Give --order "
                f"{1 + len(self.crossed)} or more."
            )
        for kind in (kind for kind in self.kinds if kind.in_use):
            if crossed and not kind.has_crossed_form:
                raise InputError(
                    f"{kind.flag} has features for a choice among all words, and with "
                    f"{crossed[0].flag} a class is chosen first. Give one of the two."
                )
            if stage and kind.engine is PerToken:
                raise InputError(
                    f"{kind.flag} and {stage.flag} both raise the document's earlier words. Give "
                    f"one; {stage.flag} is faster, and usually better."
                )

    def _check_weighing(self) -> None:
        if self.counts and self.weight_column:
            raise InputError("--counts reads count files, and --weight-column tables; give one")
        for kind in (
            kind for kind in self.kinds if kind.in_use and kind.engine not in (Nested, Crossed)
        ):
            if self.counts:
                raise InputError(
                    f"{kind.flag} needs the documents, which count files do not have. Train on the "
                    "text, or without that flag and any prior that has it."
                )
            if self.weight_column and kind.engine in (PerToken, Shortlist):
                raise InputError(
                    f"{kind.flag} reads the rows before each word, so a row cannot count several "
                    "times or in part. Repeat whole documents in place of --weight-column."
                )
