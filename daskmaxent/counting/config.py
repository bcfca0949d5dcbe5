"""The settings that say what is counted: normalisation, vocabulary and feature templates."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from daskmaxent.corpus.tables.values import WeightSource
from daskmaxent.errors import InputError
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.features.template import ChainTemplate, FeatureTemplate, RescalingTemplate
from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.terms import CacheTerms, NgramTerms, WindowTerms
from daskmaxent.options import CountOptions
from daskmaxent.storage.folder import Json
from daskmaxent.text.normalizer import VERBATIM_NORMALIZER, Normalizer
from daskmaxent.text.subwords.base import Characters, LibraryTokenizer, Tokenizer
from daskmaxent.text.subwords.storing import chosen_tokenizer
from daskmaxent.text.vocab_selection import WordList
from daskmaxent.util.option_spec import OptionGroup, flag_name

_PLAIN_FIELDS = ("vocab", "max_vocab", "drop_unknown", "weight_column", "counts", "subwords")


@dataclass(frozen=True)
class CorpusConfig:
    """As JSON it is flat, with entries named after their flags."""

    normalizer: Normalizer
    templates: tuple[FeatureTemplate, ...]
    vocab: str | None = None
    """The digest of the word list."""
    max_vocab: int | None = None
    drop_unknown: bool = False
    weight_column: str | None = None
    counts: bool = False
    subwords: int | None = None
    """The size that the tokeniser was, or is yet to be, learnt with."""

    @classmethod
    def from_json(
        cls, entries: Mapping[str, Any], tokenizer: Tokenizer | None = None
    ) -> "CorpusConfig":
        """An entry that is missing has its default. The entries only name the tokeniser."""
        plain_fields = {key: entries[key] for key in _PLAIN_FIELDS if key in entries}
        templates = tuple(template.from_json(entries) for template in TEMPLATES)
        return cls(Normalizer.from_json(entries, tokenizer), templates, **plain_fields)

    def to_json(self) -> Json:
        settings = _merged(template.corpus_settings() for template in self.templates)
        return settings | self._text_settings()

    def identity(self) -> Json:
        """Return the settings that a checkpoint must share with the run that resumes it."""
        return _merged(template.identity() for template in self.templates) | self._text_settings()

    def _text_settings(self) -> Json:
        return self.normalizer.to_json() | {key: getattr(self, key) for key in _PLAIN_FIELDS}

    @property
    def _in_use(self) -> list[FeatureTemplate]:
        return [template for template in self.templates if template.in_use]

    @property
    def order(self) -> int:
        return int(self.to_json()["order"])

    @property
    def classes(self) -> int:
        return int(self.to_json()["classes"] or 0)

    @property
    def class_templates(self) -> list[ChainTemplate]:
        return [template for template in self._in_use if isinstance(template, ChainTemplate)]

    @property
    def cache(self) -> RescalingTemplate | None:
        caches = (template for template in self._in_use if isinstance(template, RescalingTemplate))
        return next(caches, None)

    @property
    def min_word_count(self) -> int:
        return int(self.to_json()["min_count"])

    @property
    def limits_vocabulary(self) -> bool:
        return bool(self.vocab or self.max_vocab or self.min_word_count > 1)

    @property
    def weight_source(self) -> WeightSource:
        return WeightSource(self.weight_column, self.counts)

    @property
    def reads_document(self) -> bool:
        return any(template.outlasts_sentence for template in self._in_use)

    @property
    def counts_across_sentences(self) -> bool:
        """The cache reads the document too, but counts nothing that depends on it."""
        others = (template for template in self._in_use if template is not self.cache)
        return any(template.outlasts_sentence for template in others)

    @property
    def reads_labels(self) -> bool:
        return any(template.reads_labels for template in self.templates)

    @property
    def keeps_every_token(self) -> bool:
        """Whether a shard needs a row for every token, with no equal rows added up."""
        return any(template.terms_type is WindowTerms for template in self._in_use)

    def conflict(self, prepared: "CorpusConfig") -> str | None:
        """Return the flag of the first setting in which a prepared corpus differs, if any."""
        settings = self._text_settings()
        for key, value in prepared._text_settings().items():
            if settings[key] != value:
                return "tokeniser" if key == "tokenizer" else flag_name(key)
        for template, prepared_template in zip(self.templates, prepared.templates, strict=True):
            if flag := template.conflict(prepared_template):
                return flag
        return None

    def resolved(
        self, options: CountOptions, template_options: Sequence[OptionGroup], encoding: str | None
    ) -> tuple["CorpusConfig", WordList | None]:
        """Return this config with the options laid over it, and the words of `--vocab`."""
        normalizer = replace(
            self.normalizer,
            lowercase=bool(options.lowercase or self.normalizer.lowercase),
            language=options.language or self.normalizer.language,
            verbatim=bool(options.verbatim or self.normalizer.verbatim),
        )
        if normalizer.verbatim and normalizer.lowercase:
            raise InputError("--verbatim changes no character, and --lowercase does; give one")
        if normalizer.language and not normalizer.lowercase:
            raise InputError("--language says how to lower-case; add --lowercase, or leave it out")
        normalizer = replace(normalizer, tokenizer=self._tokenizer(options, normalizer.verbatim))
        word_list = None
        if options.vocab is not None:
            word_list = WordList.read(os.fspath(options.vocab), encoding, normalizer)
        token_normalizer = VERBATIM_NORMALIZER if options.subwords else normalizer.for_symbols
        templates = [
            template.resolved(group, token_normalizer, encoding)
            for template, group in zip(self.templates, template_options, strict=True)
        ]
        implied = _merged(template.implies for template in templates if template.in_use)
        for index, template in enumerate(templates):
            if not template.in_use:
                templates[index] = template.from_json(asdict(template) | implied)
        config = CorpusConfig(
            normalizer=normalizer,
            templates=tuple(templates),
            vocab=self.vocab if word_list is None else word_list.digest(),
            max_vocab=options.max_vocab or self.max_vocab,
            drop_unknown=bool(options.drop_unknown or self.drop_unknown),
            weight_column=options.weight_column or self.weight_column,
            counts=bool(options.counts or self.counts),
            subwords=options.subwords or self.subwords,
        )
        config._check_tokenizer()
        config._check_weights()
        config._check_templates_combine()
        return config, word_list

    def _tokenizer(self, options: CountOptions, verbatim: bool) -> Tokenizer | None:
        """Return None also if the tokeniser is yet to be learnt."""
        if options.subwords and (options.characters or options.tokenizer is not None):
            raise InputError(
                "--subwords learns a tokeniser; leave out --characters and --tokenizer"
            )
        if options.subwords and options.subwords != self.subwords:
            return None
        characters = options.characters or (
            options.tokenizer is None and isinstance(self.normalizer.tokenizer, Characters)
        )
        chosen = chosen_tokenizer(characters, options.tokenizer, verbatim)
        return chosen or self.normalizer.tokenizer

    def _check_tokenizer(self) -> None:
        has_pieces = self.subwords or isinstance(self.normalizer.tokenizer, LibraryTokenizer)
        if has_pieces and self.limits_vocabulary:
            raise InputError(
                "The vocabulary is the tokeniser's whole one. Leave out --vocab and --max-vocab, "
                "and begin any list of --min-count with 1."
            )
        if self.subwords and self.counts:
            raise InputError(
                "--subwords learns from text, and count files are cut already. Give --tokenizer "
                "the file that cut them."
            )

    def _check_templates_combine(self) -> None:
        class_flag = self.class_templates[-1].flag if self.class_templates else None
        min_order = 1 + len(self.class_templates)
        if class_flag and self.order < min_order:
            raise InputError(
                f"{class_flag} has no context to add at --order {self.order}. Give --order "
                f"{min_order} or more."
            )
        for template in self._in_use:
            if class_flag and not template.supports_classes:
                raise InputError(
                    f"{template.flag} has features for a choice among all words, and with "
                    f"{class_flag} a class is chosen first. Give one of the two."
                )
            if self.cache and template.terms_type is WindowTerms:
                raise InputError(
                    f"{template.flag} and {self.cache.flag} both raise the document's earlier "
                    f"words. Give one; {self.cache.flag} is faster, and usually better."
                )

    def _check_weights(self) -> None:
        if self.counts and self.weight_column:
            raise InputError("--counts reads count files, and --weight-column tables; give one")
        for template in self._in_use:
            if self.counts and template.terms_type not in (NgramTerms, ClassFactorization):
                raise InputError(
                    f"{template.flag} needs the documents, which count files do not have. Train on "
                    "the text, or without that flag and any prior that has it."
                )
            if self.weight_column and template.terms_type in (WindowTerms, CacheTerms):
                raise InputError(
                    f"{template.flag} reads the rows before each word, so a row cannot count "
                    "several times or in part. Repeat whole documents in place of --weight-column."
                )


def _merged(settings: Iterable[Json]) -> Json:
    return {key: value for entries in settings for key, value in entries.items()}
