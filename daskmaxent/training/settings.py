"""All the options of a run: the common groups, and those of each feature template."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.options import CountOptions, FitOptions, ReadOptions, RuntimeOptions
from daskmaxent.text.subwords.base import Tokenizer
from daskmaxent.text.vocab_selection import WordList
from daskmaxent.util.option_spec import OptionGroup, OptionSpec


class Settings(NamedTuple):
    templates: list[OptionGroup]
    """The templates' options, in the order of the registry."""
    counting: CountOptions
    fitting: FitOptions
    runtime: RuntimeOptions
    reading: ReadOptions

    @classmethod
    def specs(cls) -> list[OptionSpec]:
        groups = [template.options for template in TEMPLATES]
        groups += [CountOptions, FitOptions, RuntimeOptions, ReadOptions]
        return [spec for group in groups for spec in group.specs()]

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        return cls(
            [template.options.from_keywords(keywords) for template in TEMPLATES],
            CountOptions.from_keywords(keywords),
            FitOptions.from_keywords(keywords),
            RuntimeOptions.from_keywords(keywords),
            ReadOptions.from_keywords(keywords),
        )

    @property
    def open_options(self) -> OpenOptions:
        """The options with which a prior is opened."""
        return OpenOptions(self.reading.encoding, cast(int | None, self.runtime.memory))

    def corpus_config(
        self, defaults: Mapping[str, Any], tokenizer: Tokenizer | None = None
    ) -> tuple[CorpusConfig, WordList | None]:
        """Return the config, and the words of --vocab. The arguments hold if no option is given."""
        config = CorpusConfig.from_json(defaults, tokenizer)
        return config.resolved(self.counting, self.templates, self.reading.encoding)
